"""Reads CSV with any of the usual separators, and a plain list whose lines have headings."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice

from blocklists.addresses import Interval, parse_interval, plain_range
from blocklists.errors import InputError
from blocklists.formats import plain
from blocklists.formats.scan_results import entries_of_fields, replied
from blocklists.listing import Entry, Listing
from blocklists.results.fields import is_result
from blocklists.rows.choice import Choice, Rows
from blocklists.rows.chosen import Chosen
from blocklists.rows.columns import Columns
from blocklists.rows.headings import Role, normal, role_of
from blocklists.rows.sheets import Sheet, loose_cells, plain_lines
from blocklists.rows.verdicts import Verdicts
from blocklists.words import BARE

SAMPLE_ROWS = 1000  # from which the address columns are found

_MAY_WIDEN = re.compile(r"\d|::|class", re.I)


def read(listing: Listing, sheet: Sheet) -> Iterator[Entry]:
    if not sheet.delimiter:
        return (
            _read_lines(listing, sheet)
            if sheet.headings or listing.column
            else plain.read(listing, sheet.lines)
        )
    return _read_rows(listing, sheet.headings, sheet.rows())


def _read_lines(listing: Listing, sheet: Sheet) -> Iterator[Entry]:
    first = list(islice(sheet.lines, SAMPLE_ROWS))
    sample = sheet.sample(first)
    is_table = any(len(cells) > 1 for cells in sample)  # --column is also given for other files
    chosen = Chosen.of(listing, sheet.headings, sample) if is_table else None
    lines = chain(first, sheet.lines)
    if chosen is None:
        yield from plain.read(listing, lines, sheet.headings)
        return
    quick, whole = _quick(listing, sheet.headings, chosen.choice), plain.Lines(listing, sheet.headings)
    for number, line in plain_lines(lines):
        try:
            cells = loose_cells(line)
            if " " not in line and (entries := quick(number, cells)):
                yield entries[0]
            elif chosen.alone:
                yield from chosen.add(number, cells)
            else:
                yield from chosen.joined(whole.add(number, line), number, cells)
        except InputError as error:
            raise listing.error(number, error) from None
    yield from chain(whole.finish(), chosen.finish())


def _read_rows(
    listing: Listing, headings: list[str], rows: Iterator[tuple[int, list[str]]]
) -> Iterator[Entry]:
    first = list(islice(rows, SAMPLE_ROWS))
    sample: Rows = [cells for _, cells in first]
    keys = list(map(normal, headings))
    # ZMap's other address column is the scanner itself, which is no entry even of a blocklist.
    zmap = "saddr" in keys and not listing.column
    chosen = None if zmap or not sample else Chosen.of(listing, headings, sample)
    judged = is_result(keys) and not listing.excluding
    quick = _quick(listing, headings, chosen.choice if chosen else Choice((), ()))
    columns, whole = Columns.find(headings, sample), Verdicts(listing)
    for number, cells in chain(first, rows):
        try:
            if zmap:
                yield from entries_of_fields(listing, number, dict(zip(keys, cells, strict=False)))
            elif judged and not replied(listing, number, dict(zip(keys, cells, strict=False))):
                continue
            elif entries := quick(number, cells):
                yield entries[0]
            elif chosen and chosen.alone:
                yield from chosen.add(number, cells)
            else:
                found = whole.add(number, *columns.read(cells), columns.role)
                yield from chosen.joined(found, number, cells) if chosen else found
        except InputError as error:
            raise listing.error(number, error) from None
    yield from chain(whole.finish(), chosen.finish() if chosen else ())


def _quick(
    listing: Listing, headings: Sequence[str], choice: Choice
) -> Callable[[int, list[str]], list[Entry]]:
    """Reads the rows that long tables consist of: a block, or a start and an end. It gives [] for others."""
    roles = [role_of(headings[at]) for at in choice.columns if at < len(headings)]
    if len(choice.addresses) != 1 or (choice.extents and roles != [Role.FIRST, Role.LAST]):
        return lambda number, cells: []
    start, end = choice.columns[0], choice.columns[-1]
    low, high = sorted((start, end))
    excluding = listing.excluding

    def read_row(number: int, cells: list[str]) -> list[Entry]:
        if len(cells) <= high:
            return []
        interval: Interval | None
        if start == end:
            interval = parse_interval(cells[start]) if BARE.fullmatch(cells[start]) else None
        else:
            interval = plain_range(cells[start], cells[end])
        note = ", ".join(filter(None, cells[:low] + cells[low + 1 : high] + cells[high + 1 :]))
        if not interval or "\n" in note:
            return []
        if excluding and ("." in note or ":" in note or (start == end and _MAY_WIDEN.search(note))):
            return []
        return [Entry(interval, note, number)]

    return read_row
