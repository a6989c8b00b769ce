"""Reads the offline databases of countries and ASes: MaxMind DB files, and tables of routes."""

import gzip
import io
import zlib
from bisect import bisect_right
from collections.abc import Iterable
from typing import Any, Protocol

import maxminddb

from blocklists.addresses import Address, Interval
from blocklists.errors import InputError
from blocklists.text import FileName, display_name
from doqscan.formats.places import Place
from doqscan.formats.routes import read_routes

_MMDB_MARKER = b"\xab\xcd\xefMaxMind.com"
_MMDB_TAIL = 128 << 10  # the format keeps its marker within this distance of the end


class GeoDatabase(Protocol):
    def locate(self, ip: Address) -> Place: ...


def open_databases(paths: Iterable[FileName], column: str | None = None) -> list[GeoDatabase]:
    """Reads each file, whose format is told by its content. Raises InputError for one that is bad."""
    return [_open(path, column) for path in paths]


def _open(path: FileName, column: str | None) -> GeoDatabase:
    if path == "-":
        return RouteTable(read_routes(path, column))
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
    return RouteTable(read_routes(path, column))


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
        place = Place.of(
            entry.get("country_code") or _inner(entry.get("country"), "iso_code"),
            entry.get("continent_code") or _inner(entry.get("continent"), "code"),
            entry.get("autonomous_system_number") or entry.get("asn"),
            entry.get("autonomous_system_organization") or entry.get("as_name") or entry.get("name"),
        )
        # IPinfo's files about ASes have `name`, and their country is the AS's too.
        return place._replace(country_of_as=bool(place.asn and place.country and "name" in entry))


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
