"""Recognises a list's format from its start, and has that format read it."""

from collections.abc import Iterator
from typing import Protocol

from blocklists.formats import (
    json_lists,
    masscan_config,
    registries,
    routes,
    scan_results,
    table,
    unread,
    whois,
)
from blocklists.listing import Entry, Listing
from blocklists.rows.headings import Role, only_role
from blocklists.rows.sheets import first_headings, open_sheet


class Format(Protocol):
    """A module of this folder."""

    def recognises(self, listing: Listing) -> bool:
        """From `listing.first` and `listing.head` alone."""

    def read(self, listing: Listing) -> Iterator[Entry]: ...


# The first that recognises a file reads it. What none recognises is a sheet: plain lines, or CSV.
FORMATS: tuple[Format, ...] = (json_lists, scan_results, unread, masscan_config, registries, whois, routes)


def recognise(listing: Listing) -> Format | None:
    formats = FORMATS
    if headings := first_headings(listing):  # no cell below them can make the table another format
        like_iptoasn = list(map(only_role, headings[:2])) == [Role.FIRST, Role.LAST]
        formats = (json_lists, scan_results, routes) if like_iptoasn else (json_lists, scan_results)
    return next((format for format in formats if format.recognises(listing)), None)


def entries_of(listing: Listing) -> Iterator[Entry]:
    format = recognise(listing)
    return format.read(listing) if format else table.read(listing, open_sheet(listing))
