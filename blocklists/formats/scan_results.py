"""Reads a scanner's results as a list. Targets are the addresses that replied; exclusions take all."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from blocklists.addresses import parse_interval
from blocklists.errors import InputError
from blocklists.listing import Entry, Listing
from blocklists.results import grepable, masscan, nmap_xml
from blocklists.results.fields import results_of
from blocklists.results.result import Reply, Result
from blocklists.words import clean

_TOOLS = (masscan, grepable, nmap_xml)


def recognises(listing: Listing) -> bool:
    return any(tool.recognises(listing) for tool in _TOOLS)


def results(listing: Listing) -> Iterator[tuple[int, Result]]:
    found: Iterator[tuple[int, Result]] = next(tool for tool in _TOOLS if tool.recognises(listing)).read(
        listing
    )
    return found


def read(listing: Listing) -> Iterator[Entry]:
    for number, result in results(listing):
        try:
            yield from _entries(listing, number, [result])
        except InputError as error:
            raise listing.error(number, error) from None


def entries_of_fields(listing: Listing, number: int, fields: Mapping[str, Any]) -> Iterator[Entry]:
    return _entries(listing, number, results_of(fields))


def replied(listing: Listing, number: int, fields: Mapping[str, Any]) -> bool:
    """Whether a scanner's row makes a target. One that does not is counted."""
    if all(result.reply is Reply.NONE for result in results_of(fields, "any")):
        listing.leave_out(number, Reply.NONE)
        return False
    return True


def _entries(listing: Listing, number: int, found: Iterable[Result]) -> Iterator[Entry]:
    for result in found:
        interval = parse_interval(clean(result.address))
        if result.reply is Reply.NONE and not listing.excluding:
            listing.leave_out(number, result.reply)
        else:
            yield Entry(interval, "", number)
