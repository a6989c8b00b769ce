"""Finds the columns of a table that hold addresses, and reads the words of each row by them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from blocklists.addresses import quoted
from blocklists.errors import InputError
from blocklists.rows.choice import cell_of
from blocklists.rows.headings import ADDRESS_HEADING, Role, normal, role_of
from blocklists.words import (
    SURELY_ADDRESS,
    Word,
    clean,
    read_line,
    read_note,
    starts_with_address,
)

_PARTIAL = re.compile(r"\.?\d{1,3}\.\d{1,3}|\.\d{1,3}")
_LENGTHS = (Role.PREFIX, Role.LENGTH, Role.SIZE)
_SPREADSHEET_ERROR = re.compile(r"#[\w/#]+[!?]?|-?inf(inity)?|nan", re.I)
_NO_VALUE = re.compile(r"\W*|n/?a|none|null", re.I)


@dataclass
class Columns:
    headings: Sequence[str]
    addresses: set[int]  # every cell of these must be an entry
    secondary: set[int]  # of those, the ones that the header does not call addresses, though it calls others
    text: set[int]  # columns that are known to hold something else

    @classmethod
    def find(cls, headings: Sequence[str], sample: Sequence[Sequence[str]]) -> "Columns":
        width = max(len(headings), *map(len, sample), 0)
        names = [normal(cell_of(headings, column)) for column in range(width)]
        values = [[cell for row in sample if (cell := cell_of(row, column))] for column in range(width)]
        addresses = {column for column in range(width) if _holds_addresses(names[column], values[column])}
        # If none is valid, the error should be about the first one, and not about its absence.
        addresses = addresses or {c for c in range(width) if values[c] and starts_with_address(values[c][0])}
        named = {column for column in addresses if ADDRESS_HEADING.search(names[column])}
        secondary = {column for column in addresses - named if named and names[column]}
        return cls(headings, addresses, secondary, {c for c in range(width) if values[c]} - addresses)

    def role(self, word: Word) -> Role:
        return role_of(cell_of(self.headings, word.place[0]))

    def read(self, row: Sequence[str]) -> tuple[list[Word], str]:
        """The row's words, and its other cells as a note."""
        words: list[Word] = []
        notes = []
        has_entry = False
        for column, cell in enumerate(row):
            if not cell:
                continue
            role = role_of(cell_of(self.headings, column))
            is_length = role in (Role.MASK, Role.PREFIX) and cell.lstrip("/").isdigit()
            # Under `version`, 4.1.1.7 may be an address, but 9.11.4 is none.
            is_text = column in self.secondary and role is Role.UNKNOWN and not SURELY_ADDRESS.match(cell)
            is_new = column not in self.text and starts_with_address(cell)
            if not is_text and ((column in self.addresses and not is_length) or is_new):
                has_entry = True
                for line in cell.splitlines():
                    found, note = read_line(line if line is cell else clean(line))
                    words += [self._placed(word, column) for word in found]
                    notes.append(note)
            else:
                refuse_swallowed_rows(cell)
                found = read_note(cell, column)
                if role is Role.MASK and not found and not _NO_VALUE.fullmatch(cell):
                    raise InputError(f"{quoted(cell)} is neither a mask nor a prefix length")
                if (
                    role is Role.LAST
                    and words
                    and self.role(words[-1]) is Role.FIRST
                    and _PARTIAL.fullmatch(cell)
                ):
                    raise InputError(
                        f"{quoted(cell)} is an incomplete address; write the range's end in full"
                    )
                if role in _LENGTHS and not found and _SPREADSHEET_ERROR.fullmatch(cell):
                    raise InputError(f"{quoted(cell)} stands where the entry's size should be")
                words += found
                notes.append(cell)
        if not has_entry:
            raise InputError("the row has no address in an address column; mend it, or start it with #")
        return words, ", ".join(filter(None, notes))

    def _placed(self, word: Word, column: int) -> Word:
        sure = word.sure and column not in self.secondary and (word.interval is not None)
        return Word(word.text, word.interval, (column, sum(word.place)), sure, word.before, word.after)


def _holds_addresses(heading: str, values: Sequence[str]) -> bool:
    alike = [value for value in values if starts_with_address(value)]
    if ADDRESS_HEADING.search(heading):
        return bool(alike)
    return 2 * len(alike) >= len(values) and any(map(_is_valid, alike))


def _is_valid(cell: str) -> bool:
    with suppress(InputError):
        return bool(read_line(cell.splitlines()[0])[0])
    return False


def refuse_swallowed_rows(cell: str, columns: Sequence[int] = (), width: int = 0) -> None:
    """Two stray quotation marks turn the rows between them into one cell.

    With `columns`, only a line counts that has an address in one of them, and at least two of `width` cells.
    """
    for line in cell.splitlines()[1:]:
        cells = re.split(r"[,;\t]", line)
        if columns:
            cells = [cell_of(cells, at) for at in columns] if 1 < len(cells) <= width else []
        if any(map(starts_with_address, cells)):
            raise InputError("a quoted cell runs on over rows with addresses; close its quotation mark")
