"""Reads the offline databases of countries and ASes: MaxMind DB files, iptoasn and pfx2as."""

import csv
import gzip
import io
import logging
import re
import zlib
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, Protocol

import maxminddb

from blocklists.addresses import Address, Interval, parse_interval, quoted
from blocklists.errors import InputError
from blocklists.text import FileName, display_name, read_lines
from blocklists.words import clean, mentions_address
from doqscan.formats.places import Place, parse_asn

log = logging.getLogger(__name__)

_MMDB_MARKER = b"\xab\xcd\xefMaxMind.com"
_MMDB_TAIL = 128 << 10  # the format keeps its marker within this distance of the end
_MAX_TITLE_LINES = 3
_FORMATS = "a .mmdb file, an iptoasn table or a pfx2as table"


class GeoDatabase(Protocol):
    def locate(self, ip: Address) -> Place: ...


def open_databases(paths: Iterable[FileName]) -> list[GeoDatabase]:
    """Reads each file, whose format is told by its content. Raises InputError for one that is bad."""
    return [_open(path) for path in paths]


def _open(path: FileName) -> GeoDatabase:
    if path == "-":
        return RouteTable(_routes(path))
    try:
        with open(path, "rb") as file:
            content = file.read()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the compressed data is damaged or cut short") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if content[257:262] == b"ustar":
        raise InputError(f"{path}: this is a tar archive; unpack it, and give the database in it")
    if _MMDB_MARKER in content[-_MMDB_TAIL:]:
        return MaxMindDatabase(display_name(path), content)
    if str(path).endswith((".mmdb", ".mmdb.gz")):
        raise InputError(f"{path}: this is not a MaxMind DB file, or it is cut short")
    return RouteTable(_routes(path))


class MaxMindDatabase:
    """GeoLite2's and DB-IP's nested fields, and IPinfo's flat ones.

    It is held in memory, since geoipupdate may replace the file during a scan.
    """

    def __init__(self, name: str, content: bytes) -> None:
        self._damaged = InputError(f"{name}: this MaxMind DB file is damaged")
        try:
            self._reader = maxminddb.open_database(io.BytesIO(content), maxminddb.MODE_FD)
        except (maxminddb.InvalidDatabaseError, ValueError, TypeError, IndexError):
            raise self._damaged from None
        self._ipv4_only = self._reader.metadata().ip_version == 4

    def locate(self, ip: Address) -> Place:
        try:
            entry: Any = None if ip.version == 6 and self._ipv4_only else self._reader.get(ip)
        except (maxminddb.InvalidDatabaseError, ValueError, TypeError, IndexError):
            raise self._damaged from None
        if not isinstance(entry, dict):
            return Place()
        return Place.of(
            entry.get("country_code") or _inner(entry.get("country"), "iso_code"),
            entry.get("continent_code") or _inner(entry.get("continent"), "code"),
            entry.get("autonomous_system_number") or entry.get("asn"),
            entry.get("autonomous_system_organization") or entry.get("as_name"),
        )


def _inner(value: Any, key: str) -> Any:
    return value.get(key) if isinstance(value, dict) else value


class RouteTable:
    """Ranges that may nest. The innermost wins, which for prefixes is the longest."""

    def __init__(self, routes: Iterable[tuple[Interval, Place]]) -> None:
        rows = [
            (_key(version, first), _key(version, last), place) for (version, first, last), place in routes
        ]
        rows.sort(key=lambda row: (row[0], -row[1]))
        self._firsts, self._lasts, self._places = zip(*rows, strict=True)
        self._enclosing: list[int] = []
        for index, first in enumerate(self._firsts):
            self._enclosing.append(self._innermost(index - 1, first))

    def locate(self, ip: Address) -> Place:
        key = _key(ip.version, int(ip))
        index = self._innermost(bisect_right(self._firsts, key) - 1, key)
        return self._places[index] if index >= 0 else Place()

    def _innermost(self, index: int, key: int) -> int:
        while index >= 0 and self._lasts[index] < key:
            index = self._enclosing[index]
        return index


def _key(version: int, number: int) -> int:
    return number if version == 4 else number | 1 << 128


def _routes(path: FileName) -> Iterator[tuple[Interval, Place]]:
    name, found, titles = display_name(path), False, 0
    for number, line in read_lines(path):
        if not line[:1].isalnum() and (not clean(line).strip(',;" \t') or clean(line).startswith("#")):
            continue
        try:
            yield _route(_cells(line))
        except InputError as error:
            if found or titles == _MAX_TITLE_LINES or mentions_address(line):
                raise InputError(f"{name}:{number}: {error}") from None
            log.info("%s:%d: skipped as a title or header", name, number)
            titles += 1
        else:
            found = True
    if not found:
        raise InputError(f"{name}: there are no routes in it; expected {_FORMATS}")


def _cells(line: str) -> list[str]:
    line = line.strip()
    delimiter = re.search(r"\s*([\t,;])|\s", line)
    if delimiter is None or delimiter[1] is None:
        return line.split(maxsplit=4)
    cells = line.split(delimiter[1])
    if line.startswith('"') or (delimiter[1] != "\t" and '"' in line):
        cells = next(csv.reader([line], delimiter=delimiter[1], skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _route(cells: list[str]) -> tuple[Interval, Place]:
    if len(cells) < 3:
        raise InputError(f"this line has too few columns for {_FORMATS}")
    if cells[0].isdecimal():
        raise InputError("the addresses are numbers; use the iptoasn table that has them dotted")
    if cells[1].isdecimal():
        return parse_interval(f"{cells[0]}/{cells[1]}"), _origin(cells[2])
    first, last = parse_interval(cells[0]), parse_interval(cells[1])
    if first.version != last.version or first.first > last.last:
        # iptoasn's combined table pads its gaps with unrouted ranges, some of which end in mapped IPv4.
        if parse_asn(cells[2]) == 0:
            return first, Place()
        raise InputError(f"{quoted(cells[0])} to {quoted(cells[1])} is not a range")
    return Interval(first.version, first.first, last.last), _place(*cells[2:5])


@lru_cache(maxsize=1 << 17)
def _origin(origins: str) -> Place:
    """Of several origins or an AS set, the first stands for all."""
    first, *_ = (_place(origin) for origin in re.split("[_,]", origins))
    return first


@lru_cache(maxsize=1 << 17)
def _place(asn: str, country: str | None = None, name: str | None = None) -> Place:
    if (number := parse_asn(asn)) is None:
        raise InputError(f"{quoted(asn)} is not an AS number; expected {_FORMATS}")
    place = Place.of(country, None, number, name) if number else Place()
    return place._replace(country_of_as=place.country is not None)
