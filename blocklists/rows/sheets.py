"""Recognises CSV, skips its title and header, and splits its rows."""

import csv
import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from blocklists.errors import InputError
from blocklists.listing import Listing
from blocklists.rows.headings import ADDRESS_HEADING, EXTENTS, Role, role_of
from blocklists.text import MAX_LINE, Line
from blocklists.words import COMMENT, COMMENT_MARKS, DELIMITERS, clean, mentions_address, starts_with_address

_MAX_TITLE = 8  # lines above the first address that are neither empty nor comments
HOST_NAME = re.compile(r"([\w-]+\.)+[^\W\d][\w-]+\.?([:@]\d+)?|localhost|\w+://\S+")
_HOST_HEADING = re.compile(r"url|stamp|upstream|sni|(host|server)([ _]?name)?", re.I)
_SCANNERS_HEADER = re.compile(r"(ip,port|saddr)\b")
_INTEGER = re.compile(r"\d{9,}|0x[0-9a-f]{8}", re.I)  # an address in a form that is not read

csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))


@dataclass
class Sheet:
    """What follows a file's title and header. Without a delimiter, it is a plain list."""

    name: str
    delimiter: str | None
    headings: list[str]  # in lower case; empty without a header
    lines: Iterator[Line]

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The cells of each row that has any, with the line on which it starts."""
        assert self.delimiter is not None
        starts: list[int] = []
        rows = csv.reader(self._text(starts), delimiter=self.delimiter, skipinitialspace=True, strict=True)
        try:
            for row in rows:
                if any(cells := [clean(cell) for cell in row]):
                    yield starts[0], cells
                starts.clear()
        except csv.Error:
            raise InputError(f"{self.name}:{starts[0]}: a quotation mark is not closed properly") from None

    def _text(self, starts: list[int]) -> Iterator[str]:
        for number, line in self.lines:
            if starts or not self._is_comment(clean(line)):
                starts.append(number)
                yield line.rstrip(" ") + "\n"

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
        if not text.strip(DELIMITERS + '" '):
            continue
        in_csv = bool(above) and ";" in above[-1][1]
        if (text.startswith(("#", "//")) and not (above and _is_ticket(text))) or (
            text.startswith(";") and not in_csv and not _is_header_without_first_cell(text)
        ):
            comment = text.lstrip("#/; ") if any(map(str.isalpha, text)) else comment
            continue
        if _is_data(text) or (above and _is_header_of(above[-1][1], line)):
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
    named = HOST_NAME.fullmatch(COMMENT.split(first)[0].strip()) or re.match(r"\w+://", first)
    return mentions_address(text) or bool(named or _INTEGER.fullmatch(first))


def _sheet(
    listing: Listing, above: list[Line], comment: str, row: str | None, lines: Iterator[Line]
) -> Sheet:
    # A scanner's header is no surprise, and needs no message.
    for number, line in above[:-1] if above and _SCANNERS_HEADER.match(above[-1][1]) else above:
        listing.say(
            logging.INFO, f"{listing.name}:{number}: skipped as a title or header: {clean(line)[:60]!a}"
        )
    header = above[-1][1] if above else ""
    delimiter = _delimiter(header, header if row is None else row)
    if above and delimiter:
        return Sheet(listing.name, delimiter, [cell.lower() for cell in _cells(header, delimiter)], lines)
    headings = _loose_headings(header, row or "") or _loose_headings(comment, row or "")
    return Sheet(listing.name, delimiter, headings, lines)


def _loose_headings(line: str, row: str) -> list[str]:
    """A comment, or words with spaces between them, are a header if they fit the row and name an extent."""
    apart = f"[{DELIMITERS}]" if re.search(f"[{DELIMITERS}]", line) else r"\s+"
    headings = [cell.strip('" ') for cell in re.split(apart, clean(line).lower())]
    cells = re.split(f"[{DELIMITERS}]" if re.search(f"[{DELIMITERS}]", row) else r"\s+", clean(row))
    fits = len(headings) == len(cells) and not mentions_address(line)
    return headings if fits and any(role_of(heading) in EXTENTS for heading in headings[1:]) else []


def _delimiter(header: str, row: str) -> str | None:
    def fit(delimiter: str) -> tuple[bool, bool, int]:
        headings, cells = _cells(header, delimiter), _cells(row, delimiter)
        return len(headings) > 1, len(headings) == len(cells), len(cells)

    best = max(DELIMITERS, key=fit)
    headings, cells = _cells(header, best), _cells(row, best)
    if len(headings) > 1 and (len(cells) > 1 or _names_address_column(header)):
        return best
    # Without a header, only a row that cannot be a line of a plain list makes it CSV.
    if not starts_with_address(clean(row)) and any(map(starts_with_address, cells)):
        return best
    return None


def _is_ticket(line: str) -> bool:
    """Whether this is no comment, but a row whose first cell is a number such as #17."""
    return re.match(rf"#\d+[{DELIMITERS}]", line) is not None and mentions_address(line)


def _cells(line: str, delimiter: str) -> list[str]:
    return [clean(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _names_address_column(line: str) -> bool:
    cells = [clean(cell).strip('"').lower() for cell in re.split(f"[{DELIMITERS}]", line)]
    cells = [cell for cell in cells if len(cell.split()) <= 3 and "<" not in cell]
    return any(map(ADDRESS_HEADING.search, cells)) or {Role.FIRST, Role.LAST} <= set(map(role_of, cells))


def _is_header_of(header: str, row: str) -> bool:
    """Whether a row without any address is nonetheless data: a named server, or else an error."""
    pairs = zip(*(re.split(f"[{DELIMITERS}]", text.replace('"', "")) for text in (header, row)), strict=False)
    if any(
        _HOST_HEADING.fullmatch(clean(heading)) and HOST_NAME.fullmatch(clean(cell))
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
