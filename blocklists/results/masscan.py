"""Reads masscan's list output (-oL), and what it prints on the screen."""

import re
from collections.abc import Iterator

from blocklists.listing import Listing
from blocklists.results.result import Result, reply_of
from blocklists.rows.sheets import plain_lines

# A spreadsheet may have put other separators between the words.
_LISTED = re.compile(r"(open|closed|banner)[\s,;]+(\w+)[\s,;]+(\d+)[\s,;]+([^\s,;]+)")
_PRINTED = re.compile(r"(?:Discovered (\w+)|(Banner) on) port (\d+)/(\w+) on (\S+?):?(?:\s|$)")
_CHATTER = re.compile(
    r"Starting masscan|Initiating \w+|Scanning \d+ hosts?|rate: |-- forced options|waiting |saving resume"
)


def recognises(listing: Listing) -> bool:
    first = listing.first.replace('"', "")
    return bool(_LISTED.match(first) or _PRINTED.match(first) or _CHATTER.match(first))


def read(listing: Listing) -> Iterator[tuple[int, Result]]:
    for number, line in plain_lines(listing.lines()):
        line = line.replace('"', "")
        if listed := _LISTED.match(line):
            state, protocol, port, address = listed.groups()
        elif printed := _PRINTED.search(line):  # it may follow the progress on one line
            state, port, protocol, address = printed[1] or "banner", printed[3], printed[4], printed[5]
        elif _CHATTER.match(line):
            continue
        else:
            raise listing.error(
                number, "this line is not masscan's, as those above are; put it in another file"
            )
        if state != "banner":  # its port has a line of its own
            yield (
                number,
                Result(address, None if protocol in ("icmp", "arp") else port, reply_of(protocol, state)),
            )
