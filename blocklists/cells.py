"""What a comment and a cell are, in the lists of servers, sites, proxies and routes."""

import csv
import re
from collections.abc import Iterable, Iterator

from blocklists.text import Line
from blocklists.words import DELIMITERS, clean

# Without a space before it, a mark belongs to a URL, a password or a server's name. Neither a rank such as
# #1 nor a spreadsheet's error such as #N/A starts a comment if more cells follow.
_COMMENT = re.compile(rf'"[^"]*"|((?<!\S)(?:#(?!(?:\d+|N/A|[A-Z/0]+[!?])[{DELIMITERS}])|//).*)')
_NO_CONTENT = DELIMITERS + '" :-'  # an empty row, or the rule under a Markdown table's header


def without_comment(line: str) -> str:
    if "#" not in line and "//" not in line:
        return line
    return _COMMENT.sub(lambda found: "" if found[1] else found[0], line).rstrip(" ")


def is_blank(text: str) -> bool:
    return not text.strip(_NO_CONTENT) and "::" not in text


def content_lines(lines: Iterable[Line], trailing: bool = True) -> Iterator[Line]:
    """The lines that hold anything, without their comments. A first `;` is one too, but not between cells.

    Without `trailing`, only a whole line is a comment: the name of an AS may hold a #.
    """
    semicolons = None  # how many the first row has
    for number, whole in lines:
        text = clean(line := without_comment(whole))
        if is_blank(text) or (text[0] == ";" and text.count(";") != semicolons):
            continue
        semicolons = semicolons or text.count(";")
        yield number, line if trailing else whole


def split_cells(line: str, delimiter: str) -> list[str]:
    """A cell may be quoted, as in CSV. The delimiter " " stands for any white space."""
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' not in line:
        return [clean(cell) for cell in line.split(delimiter)]
    return [clean(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
