"""Finds the columns of a CSV file that hold addresses, and reads each row by them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from blocklists.addresses import Interval, parse_interval
from blocklists.errors import InputError
from blocklists.rows.sheets import ADDRESS_HEADING
from blocklists.words import mentions_address, parse_line, starts_with_address

_FIRST = re.compile(r"(?<![a-z])(first|start|from|begin|low|min)|ipstart|ipfrom")
_LAST = re.compile(r"(?<![a-z])(last|end|to(?![a-z])|stop|high|max)|ipend|ipto")
_MASK = re.compile(r"mask|^(prefix[ _-]?)?(len|length|bits)$|^(prefix|cidr)$")


@dataclass
class Columns:
    addresses: list[int]
    text: set[int]  # columns that are known to hold something else
    joined: dict[int, tuple[str, int]]  # an address column that another completes, as a range or a block

    @classmethod
    def find(cls, headings: Sequence[str], sample: Sequence[Sequence[str]]) -> "Columns":
        width = max(len(headings), *map(len, sample), 0)
        names = [_cell(headings, column) for column in range(width)]
        values = [[cell for row in sample if (cell := _cell(row, column))] for column in range(width)]
        addresses = [column for column in range(width) if _holds_addresses(names[column], values[column])]
        if "saddr" in names:  # ZMap's other address column is the scanner itself
            addresses = [names.index("saddr")]

        joined = {}
        firsts, lasts = ([c for c in addresses if word.search(names[c])] for word in (_FIRST, _LAST))
        masks = [c for c in range(width) if _MASK.search(names[c]) and _holds_masks(values[c])]
        if len(firsts) == len(lasts) and not set(firsts) & set(lasts):
            joined = {first: ("-", last) for first, last in zip(firsts, lasts, strict=True)}
        if masks and (bases := [c for c in addresses if c not in masks]) and not joined:
            joined = {bases[0]: ("/", masks[0])}
        seconds = {column for _, column in joined.values()}
        addresses = [column for column in addresses if column not in seconds]
        return cls(addresses, {c for c in range(width) if values[c] and c not in addresses}, joined)

    def read(self, row: Sequence[str]) -> tuple[list[Interval], str]:
        """The row's entries, and its other cells as a note."""
        intervals: list[Interval] = []
        notes = []
        seconds = [column for _, column in self.joined.values()]
        for column, cell in enumerate(row):
            if column in self.joined and (second := _cell(row, self.joined[column][1])):
                intervals.append(parse_interval(cell + self.joined[column][0] + second.lstrip("/")))
            elif column in self.addresses or (column not in self.text and starts_with_address(cell)):
                for line in cell.splitlines():
                    found, note = parse_line(line)
                    intervals += found
                    notes.append(note)
            elif column not in seconds:
                _refuse_swallowed_rows(cell)
                notes.append(cell)
        if not intervals:
            raise InputError("the row has no address in an address column; mend it, or start it with #")
        return intervals, ", ".join(filter(None, notes))


def _cell(row: Sequence[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _holds_addresses(heading: str, values: Sequence[str]) -> bool:
    alike = [value for value in values if starts_with_address(value)]
    if ADDRESS_HEADING.search(heading):
        return bool(alike)
    return 2 * len(alike) >= len(values) and any(map(_is_valid, alike))


def _is_valid(cell: str) -> bool:
    with suppress(InputError):
        return bool(parse_line(cell.splitlines()[0])[0])
    return False


def _holds_masks(values: Sequence[str]) -> bool:
    return bool(values) and all(re.fullmatch(r"/?\d{1,3}|255(\.\d+){3}", value) for value in values)


def _refuse_swallowed_rows(cell: str) -> None:
    """Two stray quotation marks turn the rows between them into one cell."""
    for line in cell.splitlines()[1:]:
        if mentions_address(line) and any(map(starts_with_address, re.split(r"[,;\t]", line))):
            raise InputError("a quoted cell runs on over rows with addresses; close its quotation mark")
