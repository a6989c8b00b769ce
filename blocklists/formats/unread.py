"""Refuses by name the text formats that are not read, since a part of each would pass for a plain list."""

import re
from collections.abc import Iterator

from blocklists.errors import InputError
from blocklists.listing import Entry, Listing

_CUT = "which may allow as well as deny; cut the addresses out of it"
_FORMATS = {
    r"\A\s*<(!doctype html|html|head|body)\b": "a web page; save the list that it shows or links to",
    r"\A\s*<(\?xml|[a-z]+[ >])": "XML, but not nmap's or masscan's; export it as CSV",
    r"^(Starting Nmap|Nmap scan report for) ": "nmap's normal output; run nmap with -oX FILE or -oG FILE",
    r"^(create \S+ hash:|add \S+ [0-9a-f]+[.:])": "an ipset; convert it with `awk '/^add/ {print $3}' FILE`",
    r"^(ip6?tables .*)?-[AI] \S+ .*-[sdj] ": f"a set of iptables rules, {_CUT}",
    r"^table (ip6?|inet) \S+ \{": f"a set of nftables rules, {_CUT}",
    r"^[ \t]*(allow|deny|permit|require)( [a-z]+)* [0-9a-f]+[.:][0-9a-f:]": f"an access list, {_CUT}",
    r"^(ip )?(access|prefix)-list ": f"a router's access list, {_CUT}",
    r"^(TABLE_DUMP2?|BGP4MP)\|": "bgpdump's output; convert it with `cut -d'|' -f6 FILE`",
    r"\A[^\n]{0,64}\x00[^\n]{0,64}\x00": "a binary file, such as a MaxMind or MRT database; export it as CSV",
}
_PATTERNS = {re.compile(pattern, re.M | re.I): what for pattern, what in _FORMATS.items()}
_START = 1 << 12  # further down, such a line is an error like any other


def recognises(listing: Listing) -> bool:
    return _what(listing) is not None


def read(listing: Listing) -> Iterator[Entry]:
    raise InputError(f"{listing.name}: this is {_what(listing)}")


def _what(listing: Listing) -> str | None:
    return next(
        (what for pattern, what in _PATTERNS.items() if pattern.search(listing.head, 0, _START)), None
    )
