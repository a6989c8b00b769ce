"""Reads the grepable output (-oG) of nmap and masscan."""

import re
from collections.abc import Iterator

from blocklists.listing import Listing
from blocklists.results.result import Reply, Result, reply_of
from blocklists.rows.sheets import plain_lines

_HOST = re.compile(
    r'"?(?:Timestamp: \d+[\s,;"]+)?Host: (\S+) \([^)]*\)[\s,;"]+(Ports?|Status|Protocols): (.*)'
)
_PORT = re.compile(r"(?:^|, ?)(\d+)/([\w|]+)/(\w+)/")
_PING_SCAN = re.compile(r"^# Nmap .* -s[nP] ", re.M)


def recognises(listing: Listing) -> bool:
    return _HOST.match(listing.first) is not None


def read(listing: Listing) -> Iterator[tuple[int, Result]]:
    # In a port scan a host is also "up" if nmap was told to assume so.
    up = Reply.OTHER if _PING_SCAN.search(listing.head) else Reply.NONE
    waiting: tuple[int, Result] | None = None  # a host's status, which a line with its ports supersedes
    for number, line in plain_lines(listing.lines()):
        if not (host := _HOST.match(line)):
            raise listing.error(number, "this line is not grepable output, as those above are")
        address, field, rest = host.groups()
        if waiting and waiting[1].address != address:
            yield waiting
        waiting = None
        if field == "Ports" and (ports := _PORT.findall(rest)):
            for port, state, protocol in ports:
                yield number, Result(address, port, reply_of(protocol, state))
        elif field != "Port":  # masscan's line for a banner
            waiting = number, Result(address, None, up if rest.startswith("Up") else Reply.NONE)
    if waiting:
        yield waiting
