"""Reads the values that select resolvers, as a person types them or a program passes them."""

from collections.abc import Callable, Iterable, Sequence
from datetime import date
from typing import TypeVar

from blocklists.errors import InputError
from doqscan.formats.continents import CONTINENT_OF
from doqscan.formats.places import parse_asn
from doqscan.formats.servers import parse_port
from doqscan.inventory.reading.selection import Filters
from doqscan.inventory.weeks import parse_day
from verifier.record import PROTOCOLS, Status

_Value = TypeVar("_Value")

# One value, several, or text with commas between them.
Values = str | int | Iterable[str | int]

STATUSES = tuple(each.value for each in Status if each is not Status.FAILED)


def read_filters(
    week: date | str | None = None,
    status: str | None = None,
    port: Values = (),
    protocol: Values = (),
    dox: bool = False,
    country: Values = (),
    asn: Values = (),
    trusted: bool = False,
    honest: bool = False,
    dnssec: bool = False,
    unfiltered: bool = False,
    operator: Values = (),
) -> Filters:
    """The arguments are named after the flags of `export`."""
    return Filters(
        week=None if week is None else parse_day(week),
        status=None if status is None else one_of(STATUSES, "status", status),
        ports=_each(port, parse_port),
        protocols=_each(protocol, lambda name: one_of(PROTOCOLS, "protocol", name)),
        dox=dox,
        countries=_each(country, _country),
        asns=_each(asn, _asn),
        trusted=trusted,
        honest=honest,
        dnssec=dnssec,
        unfiltered=unfiltered,
        operators=_each(operator, lambda name: name.lower().removesuffix(".")),
    )


def one_of(choices: Sequence[str], what: str, given: str) -> str:
    if (word := str(given).lower()) not in choices:
        raise InputError(f"there is no {what} {given!r}; choose from {', '.join(choices)}")
    return word


def _each(given: Values, parse: Callable[[str], _Value]) -> list[_Value]:
    values = [given] if isinstance(given, str | int) else given
    return [parse(word.strip()) for value in values for word in str(value).split(",")]


def _country(text: str) -> str:
    if text.upper() not in CONTINENT_OF:
        raise InputError(f"{text!r} is not an ISO 3166 country code such as DE or GB")
    return text.upper()


def _asn(text: str) -> int:
    if (number := parse_asn(text)) is None:
        raise InputError(f"{text!r} is not an AS number such as 64500 or AS64500")
    return number
