"""Reads a table that gives ranges their country or AS: CSV or JSON with headings, or a known one without."""

import logging
import re
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice
from typing import NamedTuple

from blocklists.addresses import Interval, parse_interval, quoted
from blocklists.cells import content_lines, split_cells
from blocklists.errors import InputError
from blocklists.json_values import is_json, read_values
from blocklists.listing import Listing
from blocklists.rows.choice import Rows, cell_of, choose, named_columns, told
from blocklists.rows.headings import Role, normal, role_of
from blocklists.text import FileName
from blocklists.words import mentions_address, starts_with_address
from doqscan.formats import places
from doqscan.formats.continents import CONTINENT_OF, CONTINENTS
from doqscan.formats.places import Place, parse_asn, split_as

log = logging.getLogger(__name__)

_MAX_TITLE_LINES = 3
_SAMPLE_ROWS = 1000
_FORMATS = "a .mmdb file, or a table of ranges with an AS or a country code"
_UNKNOWN = ("", "-", "NONE", "N/A", "NAN", "UNKNOWN", "ZZ")

_Table = tuple[list[str], str, Iterator[tuple[int, list[str]]]]  # headings, delimiter and numbered rows


class _Layout(NamedTuple):
    """The column of each part."""

    start: int
    extent: int | None
    asn: int | None
    name: int | None
    country: int | None
    continent: int | None
    country_of_as: bool
    has_masks: bool = False  # as the extent


def read_routes(path: FileName, column: str | None = None) -> Iterator[tuple[Interval, Place]]:
    listing = Listing(path, column=column)
    headings, delimiter, rows = _objects(listing) if is_json(listing) else _lines(listing)
    if not (first := list(islice(rows, _SAMPLE_ROWS))):
        raise InputError(f"{listing.name}: there are no routes in it; expected {_FORMATS}")
    number, sample = first[0][0], [cells for _, cells in first]
    try:
        layout = _by_headings(headings, sample, column) or _by_values(sample, delimiter, column)
    except InputError as error:
        raise listing.error(number, error) from None
    read = [at for at in layout[:6] if at is not None]
    width = max(len(headings), *map(len, sample)) if delimiter != " " else max(read) + 1
    if headings or len(read) < width:
        log.info("%s: %s", listing.name, told(headings, read, width))
    for number, cells in chain(first, rows):
        try:
            if delimiter == " " and layout.name == width - 1:
                cells[layout.name :] = [" ".join(cells[layout.name :])]
            yield _route(cells, layout)
        except InputError as error:
            raise listing.error(number, error) from None
    listing.finish()


def _lines(listing: Listing) -> _Table:
    lines, header = content_lines(listing.lines(), trailing=False), ""
    for titles, (number, line) in enumerate(lines):
        if (
            mentions_address(line)
            or re.match(r'"?\d+"?[\t,;]"?\d+"?[\t,;]', line)
            or titles == _MAX_TITLE_LINES
        ):
            found = re.search(r"\s*([\t,;|])|\s", re.sub(r'"[^"]*"', "x", (header or line).strip(" ")))
            found = (
                found
                if found and found[1] and found[1] in line
                else re.search(r"\s*([\t,;|])|\s", line.strip())
            )
            delimiter = (found and found[1]) or " "
            rows = ((at, _cells(text, delimiter)) for at, text in chain([(number, line)], lines))
            return split_cells(header, delimiter) if header else [], delimiter, rows
        log.info("%s:%d: skipped as a title or header", listing.name, number)
        header = line
    return [], "", iter(())


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == "\t" and not line.startswith('"'):  # iptoasn quotes nothing, and its names hold quotes
        return [cell.strip() for cell in line.split(delimiter)]
    return split_cells(line, delimiter)


def _objects(listing: Listing) -> _Table:
    values = (value for value in read_values(listing) if isinstance(value.value, dict))
    first = list(islice(values, _SAMPLE_ROWS))
    keys = list(dict.fromkeys(key for value in first for key in value.value))
    objects = ((line, dict(value)) for line, value, _ in chain(first, values))
    return keys, "", ((line, [str(each.get(key) or "") for key in keys]) for line, each in objects)


def _by_headings(headings: list[str], sample: Rows, column: str | None) -> _Layout | None:
    keys = list(map(normal, headings))

    def find(wanted: Sequence[str], codes: Collection[str] | None = None) -> int | None:
        found = (keys.index(key) for key in wanted if key in keys)
        return next((at for at in found if codes is None or _holds(sample, at, codes)), None)

    asn, country = find(places.ASN_KEYS), find(places.COUNTRY_KEYS, CONTINENT_OF)
    continent = find(places.CONTINENT_KEYS, CONTINENTS)
    if not headings or not (choice := choose(headings, sample, column)):
        return None
    if (asn, country, continent) == (None, None, None):
        raise InputError(f"no heading names an AS or a column of country codes; expected {_FORMATS}")
    start, extents = (
        choice.addresses[0],
        sorted(choice.extents, key=lambda at: role_of(keys[at]) is not Role.LAST),
    )
    extent = next((at for at in extents if role_of(keys[at]) not in (Role.SIZE, Role.COUNT)), None)
    if extent is None and (extents or role_of(keys[start]) is Role.FIRST):
        raise InputError("no heading names the end of the range; call that column `end`")
    name = None if asn is None else find((*places.AS_NAME_KEYS, "name", "organization", "org", "description"))
    # A table of ASes, whose country is the AS's, has no need to say whose name it gives.
    of_ases = name is not None and keys[name] in ("name", "description", "as_description")
    has_masks = extent is not None and role_of(keys[extent]) is not Role.LAST
    return _Layout(start, extent, asn, name, country, continent, of_ases, has_masks)


def _by_values(sample: Rows, delimiter: str, column: str | None) -> _Layout:
    """iptoasn, pfx2as, DB-IP, bgp.tools and geofeeds: a range or a block, and then an AS or a country."""
    row = sample[0]
    start = named_columns([], len(row), column)[0] if column else 0
    if row[start].isdecimal():
        raise InputError("the addresses are numbers; use the table that has them dotted")
    extent = None if re.search("[/-]", row[start]) else start + 1
    if (at := (extent or start) + 1) >= len(row):
        raise InputError(f"this line has too few columns for {_FORMATS}")
    if not _holds(sample, at, CONTINENT_OF):
        # An AS may be called BT. Only iptoasn, or a name that follows, shows a column to be the country's.
        named = any(len(cells) > at + 2 for cells in sample)
        if _holds(sample, at + 1, CONTINENT_OF) and (named or delimiter == "\t"):
            return _Layout(start, extent, at, at + 2, at + 1, None, True)
        return _Layout(
            start,
            extent,
            at,
            at + 1 if any(len(cells) > at + 1 for cells in sample) else None,
            None,
            None,
            False,
        )
    if _holds(sample, at, CONTINENTS) and _holds(sample, at + 1, CONTINENT_OF):  # DB-IP's cities
        return _Layout(start, extent, None, None, at + 1, at, False)
    return _Layout(start, extent, None, None, at, None, delimiter == "\t")


def _holds(sample: Rows, column: int, codes: Collection[str]) -> bool:
    """Whether it is a column of these codes. A few may be none, such as EU in place of a country."""
    values = [cell_of(cells, column).upper() for cells in sample]
    known = [value for value in values if value not in _UNKNOWN]
    return (
        any(values)
        and all(re.fullmatch("[A-Z][A-Z0-9]", value) for value in known)
        and 2 * sum(value in codes for value in known) >= len(known)
    )


def _route(cells: list[str], layout: _Layout) -> tuple[Interval, Place]:
    if len(cells) <= max(layout.start, layout.extent or 0, layout.asn or 0):
        raise InputError(f"this line has too few columns for {_FORMATS}")
    start, extent, *parts = ("" if at is None else cell_of(cells, at) for at in layout[:6])
    place = _place(*parts, layout.country_of_as, starts_with_address(extent))
    if not extent or "/" in start:
        return parse_interval(start), place
    if not starts_with_address(extent) or layout.has_masks:
        return parse_interval(f"{start}/{extent.lstrip('/')}"), place
    first, last = parse_interval(start), parse_interval(extent)
    if first.version != last.version or first.first > last.last:
        # iptoasn's combined table pads its gaps with unrouted ranges, some of which end in mapped IPv4.
        if place == Place():
            return first, place
        raise InputError(f"{quoted(start)} to {quoted(extent)} is not a range")
    return Interval(first.version, first.first, last.last), place


@lru_cache(maxsize=1 << 17)
def _place(
    origins: str, name: str, country: str, continent: str, country_of_as: bool, one_origin: bool
) -> Place:
    """Of several origins or an AS set, the first stands for all. Only prefixes have several."""
    origins, own_name = split_as(origins)
    numbers = [origins] if one_origin else re.split("[_,]", origins.strip("{}"))
    if origins.upper() not in _UNKNOWN and None in map(parse_asn, numbers):
        raise InputError(f"{quoted(origins)} is not an AS number; expected {_FORMATS}")
    if country_of_as and not parse_asn(numbers[0]):
        return Place()
    place = Place.of(country, continent, numbers[0], name or own_name)
    return place._replace(country_of_as=country_of_as and place.country is not None)
