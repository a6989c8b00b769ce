"""Reads CSV, with any of the usual separators."""

from collections.abc import Iterator
from itertools import chain, islice

from blocklists.errors import InputError
from blocklists.formats.scan_results import entries_of_fields
from blocklists.listing import Entry, Listing
from blocklists.results.fields import is_result
from blocklists.rows.columns import Columns
from blocklists.rows.headings import EXTENTS, role_of
from blocklists.rows.sheets import Sheet
from blocklists.rows.verdicts import Verdicts

_SAMPLE_ROWS = 1000  # from which the address columns are found


def read(listing: Listing, sheet: Sheet) -> Iterator[Entry]:
    rows = sheet.rows()
    sample = list(islice(rows, _SAMPLE_ROWS))
    columns = Columns.find(sheet.headings, [cells for _, cells in sample])
    verdicts = Verdicts(listing)
    # ZMap's other address column is the scanner itself, which is no entry even of a blocklist.
    results = "saddr" in sheet.headings or (
        is_result(sheet.headings) and not listing.excluding and not names_extent(sheet)
    )
    for number, cells in chain(sample, rows):
        try:
            if results:
                yield from entries_of_fields(listing, number, dict(zip(sheet.headings, cells, strict=False)))
            else:
                yield from verdicts.add(number, *columns.read(cells), columns.role)
        except InputError as error:
            raise listing.error(number, error) from None
    yield from verdicts.finish()


def names_extent(sheet: Sheet) -> bool:
    """Whether a heading may say how far the row's address reaches."""
    return any(role_of(heading) in EXTENTS for heading in sheet.headings if "seen" not in heading)
