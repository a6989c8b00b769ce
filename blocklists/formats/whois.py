"""Reads WHOIS records, and the mail around them."""

import re
from collections.abc import Iterator

from blocklists.formats import plain
from blocklists.listing import Entry, Listing
from blocklists.rows.headings import Role
from blocklists.rows.sheets import HOST_NAME
from blocklists.rows.verdicts import Verdicts
from blocklists.words import Word, clean, read_line, read_note, starts_with_address

_RANGE = re.compile(
    r'^[> \t"]*(inet6?num|netrange|cidr|route6?)[ \xa0]*:[ \t\xa0,;"]*(?=[0-9a-f:])(.*)', re.M | re.I
)
_NOT_THEIRS = re.compile(
    r'[> \t"]*(%|(parent|inetnum-up)\s*:)', re.I
)  # a server's comment, or the block above
_SHORT_BLOCK = re.compile(r"(?<![\d.])\d+(\.\d+){0,2}(?=/\d)")  # LACNIC leaves out the zeros at the end


def recognises(listing: Listing) -> bool:
    return ":" in listing.head and _RANGE.search(listing.head) is not None


def read(listing: Listing) -> Iterator[Entry]:
    verdicts = Verdicts(listing)
    has_range = False

    def own(number: int, line: str) -> list[Entry] | None:
        nonlocal has_range
        if field := _RANGE.match(line):
            value = clean(field[2])
            words, note = read_line(value if ":" in value else _SHORT_BLOCK.sub(_padded, value))
            if field[1].lower().startswith("route") and has_range:
                # The route that follows a range is often the provider's, and far wider.
                routes = (word.interval for word in words if word.interval)
                why = "is a route, which may be wider than the range above it"
                return [Entry(route, note, number) for route in routes if listing.doubt(number, route, why)]
            has_range |= not field[1].lower().startswith("route")
        elif starts_with_address(line.lstrip('"')) or HOST_NAME.fullmatch(line):
            return None
        elif _NOT_THEIRS.match(line):
            return []
        else:
            words, note = read_note(line), ""
        return (
            verdicts.add(number, words, note, _no_role, listed=True) if any(w.interval for w in words) else []
        )

    yield from plain.read(listing, listing.lines(), own=own)
    yield from verdicts.finish()


def _padded(short: re.Match[str]) -> str:
    return short[0] + ".0" * (3 - short[0].count("."))


def _no_role(word: Word) -> Role:
    return Role.NONE
