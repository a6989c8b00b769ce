"""Reads masscan's configuration. Its `exclude` lines are a blocklist; its ranges less those are targets."""

import re
from collections.abc import Iterator

from blocklists.errors import InputError
from blocklists.formats import plain
from blocklists.listing import Entry, Listing
from blocklists.sets import AddressSet
from blocklists.words import clean, mentions_address, read_line

_SETTING = re.compile(r'^[ \t"]*([a-z][\w\[\]-]*)[ \t\xa0]*=(.*)', re.M | re.I)
_EXCLUDE = re.compile(r"exclude(range|ip|address)?(e?s)?")
_RANGE = re.compile(r"(range|ip|dstip|destip|destinationip|targetip)s?")
_OTHER_FILE = re.compile(r"(ex|in)cludefile(name)?")
_OWN_ADDRESS = re.compile(r"(adapter|source|src|router|gateway|spoof).*|.*(mac|url|agent|string|filename)")


def recognises(listing: Listing) -> bool:
    return "=" in listing.head and any(
        pattern.fullmatch(_key(setting[1]))
        for setting in _SETTING.finditer(listing.head)
        for pattern in (_EXCLUDE, _RANGE, _OTHER_FILE)
    )


def read(listing: Listing) -> Iterator[Entry]:
    ranges: list[Entry] = []
    excluded: list[Entry] = []

    def own(number: int, line: str) -> list[Entry] | None:
        if not (setting := _SETTING.match(line)):
            return None
        key, value = _key(setting[1]), clean(setting[2])
        if _EXCLUDE.fullmatch(key) or _RANGE.fullmatch(key):
            words, note = read_line(value)
            if any(word.interval is None or not word.sure or word.place[1] for word in words):
                raise InputError(f"{setting[1]} takes addresses, blocks and ranges, with commas between them")
            entries = [Entry(word.interval, note, number) for word in words if word.interval]
            (excluded if _EXCLUDE.fullmatch(key) else ranges).extend(entries)
        elif _OTHER_FILE.fullmatch(key):
            raise InputError(
                f"{setting[1]} is not followed; remove the line, and give that file to doqscan too"
            )
        elif mentions_address(value) and not _OWN_ADDRESS.fullmatch(key):
            raise InputError(f"{setting[1]} is neither `exclude` nor `range`, but holds an address")
        return []

    loose = list(plain.read(listing, listing.lines(), own=own))
    if listing.excluding:
        for entry in ranges if excluded else ():
            listing.leave_out(
                entry.line, "it names masscan's targets, and only `exclude` lines are exclusions"
            )
        yield from loose + (excluded or ranges)
    elif not excluded:
        yield from loose + ranges
    else:
        for entry in excluded:
            listing.leave_out(entry.line, "masscan's `exclude` names no targets")
        wanted, unwanted = (
            AddressSet.from_intervals(e.interval for e in part) for part in (loose + ranges, excluded)
        )
        yield from (
            Entry(interval, "", (loose + ranges)[0].line) for interval in (wanted - unwanted).intervals()
        )


def _key(name: str) -> str:
    return re.sub(r"[-_]|\[\d*\]", "", name.lower())
