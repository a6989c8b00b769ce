"""Reads the regional registries' statistics files, such as delegated-ripencc-extended-latest."""

import re
from collections.abc import Iterator
from functools import partial

from blocklists.addresses import Interval, parse_interval, quoted
from blocklists.errors import InputError
from blocklists.formats import plain
from blocklists.listing import Entry, Listing

# A spreadsheet may have put other separators in place of the bars.
_APART = r'"?[|,;\t ]"?'
_RECORD = re.compile(rf'^"?\w+{_APART}[\w*]*{_APART}(ipv4|ipv6|asn){_APART}[\w.:*]+{_APART}\d', re.M | re.I)
_HEADER = re.compile(rf'"?(\d(\.\d+)?{_APART}[a-z]+{_APART}\d*{_APART}\d|registry{_APART})', re.I)


def recognises(listing: Listing) -> bool:
    return bool(
        _RECORD.match(listing.first) or (_HEADER.match(listing.first) and _RECORD.search(listing.head))
    )


def read(listing: Listing) -> Iterator[Entry]:
    return plain.read(listing, listing.lines(), own=partial(_record, listing))


def _record(listing: Listing, number: int, line: str) -> list[Entry] | None:
    if not _RECORD.match(line):
        return [] if _HEADER.match(line) else None
    _, country, kind, start, value, *rest = re.split(_APART, line.strip('"'))
    if kind.lower() == "asn" or start == "*":  # a summary
        return []
    if kind.lower() == "ipv6":
        interval = parse_interval(f"{start}/{value}")
    else:
        version, first, _ = parse_interval(start)
        if not (value.isdecimal() and len(value) <= 10 and 0 < int(value) <= (1 << 32) - first):
            raise InputError(f"{quoted(value)} is not a number of addresses that can follow {quoted(start)}")
        interval = Interval(version, first, first + int(value) - 1)
    if {"available", "reserved"} & {*rest[1:2]} and not listing.doubt(
        number, interval, "is delegated to nobody"
    ):
        return []
    return [Entry(interval, country, number)]
