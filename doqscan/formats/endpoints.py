"""Reads endpoints from lists, from our own output, and from ZMap's and masscan's."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from blocklists.addresses import Address, parse_address, parse_interval, quoted
from blocklists.errors import InputError
from blocklists.lists import sheet_entries
from blocklists.rows.sheets import Line, Sheet, open_sheet, plain_lines
from blocklists.sets import AddressSet
from blocklists.text import MAX_LINE, FileName, display_name, read_lines
from blocklists.words import clean, split_line

MAX_BLOCK = 1 << 24  # addresses that one block or range may stand for

_COMMENTS = ("#", "//")  # a row of CSV may start with a semicolon
_IP_KEYS = ("ip", "saddr", "address", "ip address", "ip_address", "addr")
_PORT_KEYS = ("port", "sport")
_WITH_PORT = re.compile(r"([0-9.]+|\[.*\]):(\w*)")
_PAIR = re.compile(r'"?([^\s,;"]+)"?\s*[,;\t ]\s*"?(\d+)"?[,;\s]*(#.*)?')
_MASSCAN = re.compile(r"(open|closed|banner) (\w+) (\d+) (\S+)( .*)?")
_BETWEEN_OBJECTS = re.compile(r"[\s,\[\]]*(\{\s*finished\s*:\s*1\s*\}[\s\]]*)?")


@dataclass(frozen=True)
class Row:
    ip: Address
    port: int | None
    fields: Mapping[str, Any] = field(default_factory=dict)  # the whole CSV row (as text) or JSON object
    where: str = ""  # file and line


def read_endpoints(path: FileName) -> Iterator[tuple[Address, int | None]]:
    return ((row.ip, row.port) for row in read_rows(path))


def read_rows(path: FileName) -> Iterator[Row]:
    """The file's endpoints as they arrive. Rows that their tool marks as no success are left out."""
    name = display_name(path)
    lines = read_lines(path)
    first = next(
        (line for line in lines if clean(line[1]) and not clean(line[1]).startswith(_COMMENTS)), None
    )
    if first is None:
        return
    lines = chain([first], lines)
    items: Iterator[tuple[int, Any]]
    if re.match(r"\{|\[\s*(\{|\]|$)", clean(first[1])):
        items = _objects(name, lines)
    elif re.match(r"ip +port\b", clean(first[1])):  # our own table
        items = _table_rows(lines)
    elif _MASSCAN.fullmatch(clean(first[1])):
        items = plain_lines(lines)
    else:
        items = _sheet_items(open_sheet(name, lines))
    for number, item in items:
        where = f"{name}:{number}"
        try:
            for ip, port in _from_line(item) if isinstance(item, str) else _from_fields(item):
                yield Row(ip, port, {} if isinstance(item, str) else item, where)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None


def parse_endpoints(text: str) -> Iterator[tuple[Address, int | None]]:
    """`ip`, `ip:port`, `[v6]:port`, or a block or range of addresses. Raises before it yields."""
    if endpoint := _WITH_PORT.fullmatch(text.strip()):
        return iter([(parse_address(endpoint[1]), _port(endpoint[2]))])
    interval = parse_interval(text)
    if interval.first == interval.last:
        return iter([(interval.addresses()[0], None)])
    if interval.last - interval.first >= MAX_BLOCK:
        raise InputError(
            f"{quoted(text)} is more than {MAX_BLOCK:,} addresses; find the responders with `scan`"
        )
    return ((ip, None) for ip in AddressSet.from_intervals([interval]).addresses())


def _port(value: object) -> int:
    text = str(value).strip().removesuffix(".0")
    if not (text.isascii() and text.isdigit() and len(text) <= 5 and 0 < int(text) < 65536):
        raise InputError(f"{quoted(str(value))} is not a port from 1 to 65535")
    return int(text)


def _from_line(line: str) -> Iterator[tuple[Address, int | None]]:
    if masscan := _MASSCAN.fullmatch(line):
        if masscan[1] == "open" and masscan[2] == "udp":
            yield parse_address(masscan[4]), _port(masscan[3])
    elif pair := _PAIR.fullmatch(line):
        yield parse_address(pair[1]), _port(pair[2])
    else:
        yield from chain(*[parse_endpoints(word) for word in split_line(line)[0]])


def _from_fields(fields: Mapping[str, Any]) -> Iterator[tuple[Address, int | None]]:
    if str(fields.get("success")).lower() in ("0", "false"):
        return
    text = next((fields[key] for key in _IP_KEYS if fields.get(key)), None)
    if not isinstance(text, str):
        raise InputError("there is no address under 'ip' or 'saddr'")
    if isinstance(fields.get("ports"), list):
        for found in fields["ports"]:
            if not isinstance(found, dict):
                raise InputError("'ports' must hold objects with a 'port'")
            if found.get("proto", "udp") == "udp" and found.get("status", "open") == "open":
                yield parse_address(text), _port(found.get("port"))
        return
    port = next((fields[key] for key in _PORT_KEYS if fields.get(key) not in (None, "")), None)
    for ip, own_port in parse_endpoints(text):
        yield ip, own_port if port is None else _port(port)


def _sheet_items(sheet: Sheet) -> Iterator[tuple[int, Any]]:
    if sheet.delimiter is None:
        return plain_lines(sheet.lines)
    if set(sheet.headings) & set(_IP_KEYS):
        return ((number, dict(zip(sheet.headings, cells, strict=False))) for number, cells in sheet.rows())
    if not sheet.headings:
        return ((number, " ".join(cells).strip()) for number, cells in sheet.rows())
    if any("port" in heading.split() for heading in sheet.headings):
        raise InputError(f"{sheet.name}: name the columns 'ip' and 'port'")
    return ((entry.line, "-".join(map(str, entry.interval.addresses()))) for entry in sheet_entries(sheet))


def _table_rows(lines: Iterator[Line]) -> Iterator[tuple[int, Any]]:
    """The first three columns. Beyond them, empty cells make it unsafe to split at spaces."""
    rows = plain_lines(lines)
    headings = next(rows)[1].split()[:3]
    for number, text in rows:
        ip, *cells = text.split()
        if cells and not cells[0].isdigit():
            cells.insert(0, "")  # no port
        yield number, dict(zip(headings, [ip, *cells], strict=False))


def _objects(name: str, lines: Iterator[Line]) -> Iterator[tuple[int, Any]]:
    """The objects of JSON Lines, or of an array however it is laid out, closed or not."""
    decoder = json.JSONDecoder()
    pending, start = "", 0
    for number, line in lines:
        if not pending and clean(line).startswith(_COMMENTS):
            continue
        pending, start = pending + line + "\n", start if pending else number
        if number > start and "}" not in line and len(pending) < MAX_LINE:
            continue
        position = 0
        while (position := _next_object(pending, position)) < len(pending):
            try:
                item, position = decoder.raw_decode(pending, position)
            except (ValueError, RecursionError) as error:
                if getattr(error, "pos", 0) >= len(pending) - 1 and len(pending) < MAX_LINE:
                    break  # it goes on in the next line
                raise InputError(f"{name}:{start}: this is not valid JSON") from None
            yield start, item if isinstance(item, dict) else str(item)
        pending = pending[position:]
    if pending:
        raise InputError(f"{name}:{start}: the file ends inside this JSON object; remove or complete it")


def _next_object(text: str, position: int) -> int:
    between = _BETWEEN_OBJECTS.match(text, position)
    assert between is not None
    return between.end()
