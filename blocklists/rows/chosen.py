"""Reads a row by the columns that were chosen, so that no other cell can add to it or be an error."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby

from blocklists.errors import InputError
from blocklists.listing import Entry, Listing
from blocklists.rows.choice import MASK, Choice, Rows, cell_of, choose, listed, told
from blocklists.rows.columns import Columns, refuse_swallowed_rows
from blocklists.rows.headings import ADDRESS_HEADING, Role, normal, role_of
from blocklists.rows.verdicts import Verdicts
from blocklists.words import starts_with_address


class Chosen:
    """An exclusion is read from all of its cells as well, unless --column was given."""

    def __init__(self, listing: Listing, headings: Sequence[str], choice: Choice, sample: Rows) -> None:
        self.choice = choice
        self.alone = not listing.excluding or bool(listing.column)
        self._width = len(headings)
        self._verdicts = Verdicts(listing)
        self.finish = self._verdicts.finish
        # The address comes first, so that a mask or a length speaks of it wherever it stands.
        names = [cell_of(headings, at) for at in choice.columns]
        extents = set(range(len(choice.addresses), len(names)))
        ends = {
            at
            for at in extents
            if any(starts_with_address(cell_of(row, choice.columns[at])) for row in sample)
        }
        self._columns = Columns(names, set(range(len(choice.addresses))) | ends, ends, set())

    @classmethod
    def of(cls, listing: Listing, headings: Sequence[str], sample: Rows) -> "Chosen | None":
        """None if nothing names the address column. It says which columns are read."""
        choice = chosen_columns(listing, headings, sample)
        if choice is None:
            return None
        width = max(len(headings), *map(len, sample))
        after = choice.addresses[-1] + 1
        if listing.excluding and listing.column and not choice.extents and after < width:
            heading = normal(cell_of(headings, after - 1))
            if not ADDRESS_HEADING.search(heading) or role_of(heading) is Role.FIRST:
                choice = choice._replace(extents=(after,))  # no heading says that it is none
        if not listing.excluding or listing.column:
            tell(listing, headings, choice, width)
        return cls(listing, headings, choice, sample)

    def add(self, number: int, cells: Sequence[str]) -> list[Entry]:
        others = [cell for at, cell in enumerate(cells) if cell and at not in self.choice.columns]
        for cell in others:
            refuse_swallowed_rows(cell, self.choice.addresses, self._width)
        words, note = self._columns.read([cell_of(cells, at) for at in self.choice.columns])
        note = ", ".join(filter(None, [note, *others]))
        # Two address columns are no start and end.
        parts = (
            [words]
            if self.choice.extents
            else [list(part) for _, part in groupby(words, lambda w: w.place[0])]
        )
        return [
            each
            for part in parts
            for each in self._verdicts.add(number, part, note, self._columns.role, listed=True)
        ]

    def joined(self, found: list[Entry], number: int, cells: Sequence[str]) -> list[Entry]:
        """What an exclusion `found` in all cells, and what it would have as a target.

        Among all cells, an extent may be taken for another address's, and an address for a mask.
        """
        columns, more = self.choice.columns, []
        has_others = any(cell for at, cell in enumerate(cells) if at not in columns)
        if has_others and (self.choice.extents or any(MASK.fullmatch(cell_of(cells, at)) for at in columns)):
            with suppress(InputError):
                more = self.add(number, cells)
        return found + [each for each in more if not any(old.interval.holds(each.interval) for old in found)]


def chosen_columns(listing: Listing, headings: Sequence[str], sample: Rows) -> Choice | None:
    try:
        return choose(headings, sample, listing.column)
    except InputError as error:
        if listing.excluding and not listing.column:
            return None  # it takes them all
        raise InputError(f"{listing.name}: {error}") from None


def tell(listing: Listing, headings: Sequence[str], choice: Choice, width: int) -> None:
    if width > 1:
        listing.say(logging.INFO, f"{listing.name}: {told(headings, choice.columns, width)}")
    if choice.others and not listing.column:
        listing.say(
            logging.WARNING,
            f"{listing.name}: there are addresses under {listed(headings, choice.others)} too (--column "
            "would choose them); to be safe, what stands there is not taken",
        )
