"""Reads routing tables: CAIDA's pfx2as, and iptoasn."""

import re
from collections.abc import Iterator
from functools import partial

from blocklists.addresses import Interval, parse_interval
from blocklists.errors import InputError
from blocklists.formats import plain
from blocklists.listing import Entry, Listing

_PFX2AS = re.compile(r"([0-9a-fA-F.:]+)\t(\d{1,3})\t\d[\d_,]*")
_IPTOASN = re.compile(
    r"^([0-9a-fA-F.:]+)\t([0-9a-fA-F.:]+)\t(\d{1,10})\t(?:[A-Z]{2}|None|Unknown)(?:\t.*)?$", re.M
)
_MASK = re.compile(r"255\.(?!255\.255\.255).*|0\.(?!255\.255\.255).*|\d+")  # in place of the last address


def recognises(listing: Listing) -> bool:
    if "\t" not in listing.head:
        return False
    # One such line may be an address with two numbers, unless it has several origins.
    routes = {line for line in listing.head.split("\n", 100)[:100] if _PFX2AS.fullmatch(line)}
    if (listing.first in routes and len(routes) > 1) or any(re.search("[_,]", line) for line in routes):
        return all(map(_prefix, routes))
    return _IPTOASN.search(listing.head) is not None


def read(listing: Listing) -> Iterator[Entry]:
    return plain.read(listing, listing.lines(), own=partial(_route, listing))


def _route(listing: Listing, number: int, line: str) -> list[Entry] | None:
    if (route := _IPTOASN.fullmatch(line)) and not _MASK.fullmatch(route[2]):
        interval = parse_interval(f"{route[1]}-{route[2]}")
        taken = int(route[3]) or listing.doubt(number, interval, "is marked as not routed")
        return [Entry(interval, "", number)] if taken else []
    if prefix := _prefix(line):
        return [Entry(prefix, "", number)]
    return None


def _prefix(line: str) -> Interval | None:
    if not (route := _PFX2AS.fullmatch(line)):
        return None
    try:
        block = parse_interval(f"{route[1]}/{route[2]}")
    except InputError:
        return None
    return block if block.first == parse_interval(route[1]).first else None
