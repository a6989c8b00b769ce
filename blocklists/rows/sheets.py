"""Recognises CSV, skips its title and header, and splits its rows."""

import csv
import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from blocklists.cells import is_blank, split_cells, without_comment
from blocklists.errors import InputError
from blocklists.listing import Listing
from blocklists.rows.headings import (
    ADDRESS_HEADING,
    EXTENTS,
    Role,
    names_addresses,
    normal,
    only_role,
    role_of,
)
from blocklists.text import MAX_LINE, Line
from blocklists.words import (
    COMMENT,
    COMMENT_MARKS,
    DELIMITERS,
    clean,
    joined,
    mentions_address,
    starts_with_address,
)

_MAX_TITLE = 8  # lines above the first address that are neither empty nor comments
HOST_NAME = re.compile(r"([\w-]+\.)+[^\W\d][\w-]+\.?([:@]\d+)?|localhost|\w+://\S+")
_HOST_HEADING = re.compile(r"url|stamp|upstream|sni|domain|fqdn|(host|server)([ _]?name)?", re.I)
SCANNERS_HEADER = re.compile(r"(ip,port|saddr)\b")
_TIDY = re.compile(r"\w[\w.:/,;\t|-]*", re.A)  # a row with nothing to unquote or to clean
_INTEGER = re.compile(r"\d{9,}|0x[0-9a-f]{8}", re.I)  # an address in a form that is not read

csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))


@dataclass
class Sheet:
    """What follows a file's title and header. Without a delimiter, it is a plain list.

    A plain list may have headings too, in a comment or with spaces between them.
    """

    name: str
    delimiter: str | None
    headings: list[str]  # empty without a header
    lines: Iterator[Line]

    def sample(self, lines: Iterable[Line]) -> list[list[str]]:
        """The cells of some of its lines, each split on its own."""
        rows = (line for _, line in lines if not is_blank(text := clean(line)) and not self._is_comment(text))
        return [split_cells(line, self.delimiter) if self.delimiter else loose_cells(line) for line in rows]

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The cells of each row that has any, with the line on which it starts."""
        if (delimiter := self.delimiter) is None:
            yield from ((number, loose_cells(line)) for number, line in plain_lines(self.lines))
            return
        for number, line in self.lines:
            if (
                _TIDY.fullmatch(line)
                and delimiter + "-" not in line
                and (delimiter == "\t" or "\t" not in line)
            ):
                yield number, line.split(delimiter)
            elif not is_blank(text := clean(line)) and not self._is_comment(text):
                text_lines = (each.rstrip(" ") + "\n" for _, each in chain([(number, line)], self.lines))
                rows = csv.reader(text_lines, delimiter=delimiter, skipinitialspace=True, strict=True)
                try:
                    yield number, list(map(clean, next(rows)))
                except csv.Error:
                    raise InputError(
                        f"{self.name}:{number}: a quotation mark is not closed properly"
                    ) from None

    def _is_comment(self, line: str) -> bool:
        if line.startswith("#"):
            return not _is_ticket(line)
        return line.startswith("//") or (line.startswith(";") and self.delimiter != ";")


def open_sheet(listing: Listing) -> Sheet:
    """Reads up to the first line with an address, and decides from it and the line above."""
    lines = listing.lines()
    above: list[Line] = []
    comment = ""
    for number, line in lines:
        text = clean(line)
        if is_blank(text):
            continue
        in_csv = bool(above) and ";" in above[-1][1]
        if (text.startswith(("#", "//")) and not (above and _is_ticket(text))) or (
            text.startswith(";") and not in_csv and not _is_header_without_first_cell(text)
        ):
            comment = text.lstrip("#/; ") if any(map(str.isalpha, text)) else comment
            continue
        if _is_data(text) or (above and _is_header_of(above[-1][1], line, listing.column)):
            return _sheet(listing, above, comment, line, chain([(number, line)], lines))
        above.append((number, line))
        if len(above) > _MAX_TITLE:
            break
    if above and (len(above) > _MAX_TITLE or not _names_address_column(above[-1][1])):
        return Sheet(
            listing.name, None, [], chain(above, lines)
        )  # no header after all: these lines are errors
    return _sheet(listing, above, "", None, lines)


def _is_data(text: str) -> bool:
    first = re.split(f"[{DELIMITERS}]", text)[0].strip('" ')
    named = HOST_NAME.fullmatch(COMMENT.split(first)[0].strip()) or re.match(r"(\[/.*/\])?\w+://", first)
    return mentions_address(text) or bool(named or _INTEGER.fullmatch(first))


def _sheet(
    listing: Listing, above: list[Line], comment: str, row: str | None, lines: Iterator[Line]
) -> Sheet:
    # A scanner's header is no surprise, and needs no message.
    for number, line in above[:-1] if above and SCANNERS_HEADER.match(above[-1][1]) else above:
        listing.say(
            logging.INFO, f"{listing.name}:{number}: skipped as a title or header: {clean(line)[:60]!a}"
        )
    header = above[-1][1] if above else ""
    delimiter = _delimiter(header, header if row is None else row)
    if above and delimiter:
        return Sheet(listing.name, delimiter, split_cells(header, delimiter), lines)
    headings = _loose_headings(header, row or "", True) or _loose_headings(comment, row or "", False)
    return Sheet(listing.name, delimiter, headings, lines)


def _loose_headings(line: str, row: str, is_title: bool) -> list[str]:
    """A comment, or words with spaces between them, are a header if they fit the row and name a column.

    Any comment may mention an `ip`, so one without separators has to name an extent.
    """
    headings = loose_cells(line)
    if not 1 < len(headings) == len(loose_cells(row)) or mentions_address(line):
        return []
    named = (is_title or re.search(f"[{DELIMITERS}]", line)) and any(map(names_addresses, headings))
    return headings if named or any(role_of(heading) in EXTENTS for heading in headings[1:]) else []


def loose_cells(line: str) -> list[str]:
    """The cells of a plain list's line."""
    unquoted = re.search(f"[{DELIMITERS}]", re.sub(r'"[^"]*"', "", without_comment(line).strip()))
    delimiter = unquoted[0] if unquoted else " "
    return split_cells(joined(line) if delimiter == " " else line, delimiter)


def _delimiter(header: str, row: str) -> str | None:
    def fit(delimiter: str) -> tuple[bool, bool, int]:
        headings, cells = split_cells(header, delimiter), split_cells(row, delimiter)
        return len(headings) > 1, bool(header) and len(headings) == len(cells), len(cells)

    best = max(DELIMITERS, key=fit)
    headings, cells = split_cells(header, best), split_cells(row, best)
    if len(headings) > 1 and (len(cells) > 1 or _names_address_column(header)):
        return best
    # Without a header, only a row that cannot be a line of a plain list makes it CSV.
    if not starts_with_address(clean(row)) and any(map(starts_with_address, cells)):
        return best
    return None


def _is_ticket(line: str) -> bool:
    """Whether this is no comment, but a row whose first cell is a number such as #17, or #N/A."""
    return line.startswith("#") and without_comment(line).startswith("#") and mentions_address(line)


def first_headings(listing: Listing) -> list[str]:
    """The cells of the first line, if it is a header that names an address column beside others."""
    cells = re.split(f"[{DELIMITERS}]", listing.first)
    named = any(map(names_addresses, cells)) or {Role.FIRST, Role.LAST} <= set(map(only_role, cells))
    return cells if len(cells) > 1 and named and not mentions_address(listing.first) else []


def _names_address_column(line: str) -> bool:
    cells = re.split(f"[{DELIMITERS}]", line)
    cells = [normal(clean(cell)) for cell in cells if len(cell.split()) <= 3 and "<" not in cell]
    return any(map(ADDRESS_HEADING.search, cells)) or {Role.FIRST, Role.LAST} <= set(map(role_of, cells))


def _is_header_of(header: str, row: str, column: str | None) -> bool:
    """Whether a row without any address is nonetheless data: a named server, or else an error."""
    pairs = zip(*(re.split(f"[{DELIMITERS}]", text.replace('"', "")) for text in (header, row)), strict=False)
    if any(
        (_HOST_HEADING.fullmatch(clean(heading)) or column) and HOST_NAME.fullmatch(clean(cell))
        for heading, cell in pairs
    ):
        return True
    full = all(re.split(f"[{DELIMITERS}]", header)[1:] or [""])
    return full and _names_address_column(header) and not _names_address_column(row)


def _is_header_without_first_cell(line: str) -> bool:
    return (
        re.match(r";+[^\s;]", line) is not None
        and not mentions_address(line)
        and (_names_address_column(line) or line.lstrip(";").count(";") > 0)
    )


def plain_lines(lines: Iterable[Line]) -> Iterator[Line]:
    """The lines that are neither empty nor comments, trimmed."""
    for number, line in lines:
        text = clean(line)
        if text and not text.startswith(COMMENT_MARKS):
            yield number, text
