"""Recognises a list's format from its start, and has that format read it."""

from collections.abc import Iterator
from typing import Protocol

from blocklists.formats import (
    json_lists,
    masscan_config,
    plain,
    registries,
    routes,
    scan_results,
    table,
    unread,
    whois,
)
from blocklists.listing import Entry, Listing
from blocklists.rows.sheets import Sheet, open_sheet


class Format(Protocol):
    """A module of this folder."""

    def recognises(self, listing: Listing) -> bool:
        """From `listing.first` and `listing.head` alone."""

    def read(self, listing: Listing) -> Iterator[Entry]: ...


# The first that recognises a file reads it. What none recognises is a sheet: plain lines, or CSV.
FORMATS: tuple[Format, ...] = (json_lists, scan_results, unread, masscan_config, registries, whois, routes)


def recognise(listing: Listing) -> Format | None:
    return next((format for format in FORMATS if format.recognises(listing)), None)


def entries_of(listing: Listing) -> Iterator[Entry]:
    format = recognise(listing)
    return format.read(listing) if format else sheet_entries(listing, open_sheet(listing))


def sheet_entries(listing: Listing, sheet: Sheet) -> Iterator[Entry]:
    return table.read(listing, sheet) if sheet.delimiter else plain.read(listing, sheet.lines, sheet.headings)
