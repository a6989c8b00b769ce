"""Reads endpoints from lists of servers, from our own output, and from other scanners' results."""

import logging
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from blocklists.addresses import Address
from blocklists.errors import InputError
from blocklists.formats import json_lists, scan_results, table
from blocklists.formats.plain import Lines
from blocklists.formats.recognition import recognise, sheet_entries
from blocklists.json_values import read_values
from blocklists.listing import Entry, Listing, Say
from blocklists.results.fields import ADDRESS_KEYS, PORT_KEYS, first_of, results_of
from blocklists.results.result import Reply, Result
from blocklists.rows.headings import ADDRESS_HEADING
from blocklists.rows.sheets import Sheet, open_sheet, plain_lines
from blocklists.text import FileName, Line
from blocklists.words import clean
from doqscan.formats.server_lines import line_servers, parse_targets, servers_in
from doqscan.formats.servers import Server, UnreadStamp, parse_port
from verifier.text import is_hostname

log = logging.getLogger(__name__)

_NAME_KEYS = ("server_name", "server name", "sni")
# Where a row without an address has its server.
_HOST_KEYS = ("url", "stamp", "upstream", "server", "host", "hostname", *_NAME_KEYS)

# A line of text, a row with named fields, another scanner's result, or an entry of an address list.
_Item = str | Mapping[str, Any] | Result | Entry


class Listed(NamedTuple):
    server: Server
    fields: Mapping[str, Any]  # the whole CSV row (as text) or JSON object
    line: int


@dataclass(frozen=True)
class Row:
    ip: Address
    port: int | None
    fields: Mapping[str, Any] = field(default_factory=dict)  # the whole CSV row (as text) or JSON object
    where: str = ""  # file and line


def read_rows(path: FileName) -> Iterator[Row]:
    """The file's DoQ endpoints that have an address. A name is kept as the field `server_name`."""
    listing = Listing(path, live=True)
    for server, fields, line in _listed(listing):
        if server.ip is None:
            listing.leave_out(line, "it has a name and no address; `verify` looks names up")
        elif server.protocol not in (None, "doq"):
            listing.leave_out(line, "its URL or stamp is not one of DoQ")
        else:
            named = {**fields, "server_name": server.name} if server.name else fields
            yield Row(server.ip, server.port, named, f"{listing.name}:{line}")
    listing.finish()


def read_servers(path: FileName, say: Say = log.log) -> Iterator[Server]:
    """The file's servers as they arrive. Of a scanner's results, only UDP replies count."""
    listing = Listing(path, say=say, live=True)
    yield from (listed.server for listed in _listed(listing))
    listing.finish()


def _listed(listing: Listing) -> Iterator[Listed]:
    lines = Lines(listing)  # for those that only an address list has, such as a start and an end
    for number, item in _items(listing):
        try:
            fields = item if isinstance(item, Mapping) else {}
            yield from (Listed(server, fields, number) for server in _servers(listing, lines, number, item))
        except UnreadStamp:
            listing.leave_out(number, "it is a stamp of DNSCrypt or Oblivious DoH")
        except InputError as error:
            raise listing.error(number, error) from None
    for entry in lines.finish():
        try:
            yield from (Listed(server, {}, entry.line) for server in servers_in(entry.interval))
        except InputError as error:
            raise listing.error(entry.line, error) from None


def _servers(listing: Listing, lines: Lines, number: int, item: _Item) -> Iterator[Server]:
    if isinstance(item, Entry):
        yield from servers_in(item.interval)
    elif isinstance(item, Result):
        if item.reply is not Reply.UDP:
            listing.leave_out(number, item.reply)
            return
        for server in parse_targets(clean(item.address).partition("#")[0]):
            port = server.port if item.port is None else parse_port(item.port)
            yield Server(server.ip, port, server.name, server.protocol, server.path)
    elif isinstance(item, str):
        found = line_servers(item)
        if isinstance(found, list):
            yield from found
            return
        for inner in lines.add(number, item) if found is None else [found]:
            yield from _servers(listing, lines, number, inner)
    else:
        name = _server_name(item)
        host = first_of(item, (*ADDRESS_KEYS, *_HOST_KEYS))
        for result in results_of({**item, "ip": host}):
            for server in _servers(listing, lines, number, result):
                named = name if name and server.ip is not None else server.name
                yield Server(server.ip, server.port, named, server.protocol, server.path)


def _server_name(fields: Mapping[str, Any]) -> str | None:
    if (given := first_of(fields, _NAME_KEYS)) is None:
        return None
    if not isinstance(given, str) or not is_hostname(name := given.lower().removesuffix(".")):
        raise InputError(f"the server_name {ascii(given)[:100]} is not a host name")
    return name


def _items(listing: Listing) -> Iterable[tuple[int, _Item]]:
    format = recognise(listing)
    if format is json_lists:
        return _json_items(listing)
    if format is scan_results:
        return scan_results.results(listing)
    if format is not None:
        return _numbered(format.read(listing))
    if listing.first.split()[:2] == ["ip", "port"] and "\t" not in listing.first:
        return _table_rows(listing.lines())
    return _sheet_items(listing, open_sheet(listing))


def _has_server(keys: Collection[str]) -> bool:
    """Beside a column of blocks, a column of names is a note."""
    if any(key in keys for key in (*ADDRESS_KEYS, "saddr_raw")):
        return True
    return any(key in keys for key in _HOST_KEYS) and not any(map(ADDRESS_HEADING.search, keys))


def _numbered(entries: Iterable[Entry]) -> Iterator[tuple[int, _Item]]:
    return ((entry.line, entry) for entry in entries)


def _json_items(listing: Listing) -> Iterator[tuple[int, _Item]]:
    walk = json_lists.Walk(listing)
    for value in read_values(listing):
        if isinstance(value.value, list) and all(isinstance(item, str) for item in value.value):
            yield from ((value.line, clean(item)) for item in value.value)
        elif isinstance(value.value, dict) and _has_server(value.value):
            yield value.line, value.value
        else:
            yield from _numbered(walk.entries(value))
    yield from _numbered(walk.finish())


def _sheet_items(listing: Listing, sheet: Sheet) -> Iterable[tuple[int, _Item]]:
    headings = set(sheet.headings)
    if not headings and sheet.delimiter is None:
        return plain_lines(sheet.lines)
    is_list = table.names_extent(sheet) and not headings & {*PORT_KEYS, "saddr"}
    if sheet.delimiter and _has_server(headings) and not is_list:
        return ((number, dict(zip(sheet.headings, cells, strict=False))) for number, cells in sheet.rows())
    if not headings:
        return ((number, ",".join(cells).strip(",")) for number, cells in sheet.rows())
    if any("port" in heading.split() for heading in headings):
        raise InputError(f"{sheet.name}: name the columns 'ip' and 'port'")
    return _numbered(sheet_entries(listing, sheet))


def _table_rows(lines: Iterator[Line]) -> Iterator[tuple[int, _Item]]:
    """Our own table's first three columns. Beyond them, empty cells make it unsafe to split at spaces."""
    rows = plain_lines(lines)
    headings = next(rows)[1].split()[:3]
    for number, text in rows:
        ip, *cells = text.split()
        if cells and not cells[0].isdigit():
            cells.insert(0, "")  # no port
        yield number, dict(zip(headings, [ip, *cells], strict=False))
