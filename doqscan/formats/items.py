"""Splits a file of servers, whatever its format, into lines, rows, results and entries."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

from blocklists.cells import content_lines
from blocklists.errors import InputError
from blocklists.formats import json_lists, scan_results, table
from blocklists.formats.recognition import recognise
from blocklists.json_values import read_values
from blocklists.listing import Entry, Listing
from blocklists.results.fields import ADDRESS_KEYS, PORT_KEYS, is_telling, reply_in
from blocklists.results.result import Result
from blocklists.rows.choice import cell_of, choose_in_object
from blocklists.rows.chosen import chosen_columns
from blocklists.rows.headings import ADDRESS_HEADING, names_addresses, normal
from blocklists.rows.sheets import Sheet, loose_cells, open_sheet, plain_lines
from blocklists.text import Line
from blocklists.words import DELIMITERS, clean, starts_with_address
from doqscan.formats import documents
from doqscan.formats.fields import Fields, Usage

NAME_KEYS = ("server_name", "sni")
# Where a row without an address has its server.
HOST_KEYS = ("url", "stamp", "upstream", "server", "host", "hostname", *NAME_KEYS, "domain", "fqdn")


class Cells(NamedTuple):
    fields: Fields
    keys: Sequence[str]  # of the address columns


# A line of text, a row, another scanner's result, an entry of an address list, or a server in a document.
Item = str | Cells | Result | Entry | documents.Picked


def items_of(listing: Listing, usage: Usage) -> Iterable[tuple[int, Item]]:
    format = recognise(listing)
    if format is json_lists:
        return _json_items(listing, usage)
    if format is scan_results:
        return scan_results.results(listing)
    if not _has_server_column(listing) and documents.recognises(listing):
        return documents.read(listing)
    if format is not None:
        return numbered(format.read(listing))
    if listing.first.split()[:2] == ["ip", "port"] and "\t" not in listing.first and not listing.column:
        return _table_rows(listing.lines(), usage)
    return _sheet_items(listing, open_sheet(listing), usage)


def _has_server_column(listing: Listing) -> bool:
    """Whether it starts as CSV does. A Markdown table, whose cells are prose, starts with a bar."""
    lines = (line for _, line in islice(content_lines(enumerate(listing.head.split("\n", 50))), 3))
    headers = [loose_cells(line) for line in lines if re.match(f"[^|].*[{DELIMITERS}]|[,;\t]", line)]
    keys = [normal(cell) for cells in headers for cell in cells]
    return bool(listing.column and headers) or any(key in HOST_KEYS or names_addresses(key) for key in keys)


def _names_host(keys: Iterable[str]) -> bool:
    """Beside a column of blocks, a column of names is a note."""
    keys = set(keys)
    if keys & {*ADDRESS_KEYS, "saddr_raw"}:
        return True
    return not keys.isdisjoint(HOST_KEYS) and not any(map(ADDRESS_HEADING.search, keys))


def numbered(entries: Iterable[Entry]) -> Iterator[tuple[int, Item]]:
    return ((entry.line, entry) for entry in entries)


def _json_items(listing: Listing, usage: Usage) -> Iterator[tuple[int, Item]]:
    walk = json_lists.Walk(listing)
    for value in read_values(listing):
        if isinstance(value.value, list) and all(isinstance(item, str) for item in value.value):
            yield from ((value.line, clean(item)) for item in value.value)
            continue
        try:
            rows = list(_objects(value.value, listing.column, usage, outermost=True))
            rows = [] if None in rows else rows
        except InputError as error:
            raise listing.error(value.line, error) from None
        yield from ((value.line, row) for row in rows if row) if rows else numbered(walk.entries(value))
    yield from numbered(walk.finish())


def _objects(node: Any, column: str | None, usage: Usage, outermost: bool = False) -> Iterator[Item | None]:
    """The objects with a server, also where a search's answer or a configuration has wrapped them.

    None stands for one with an extent, which makes the whole an address list.
    """
    if isinstance(node, str) and (upstream := documents.lone_server(node)):
        yield upstream
    if isinstance(node, dict):
        keys = list(map(normal, node))
        if column and normal(column.split(",")[0]) not in keys and not column[0].isdigit():
            choice = None
        elif not column and "port" in node and starts_with_address(str(node.get("ip"))):  # as our own are
            yield Cells(usage.fields(node.items()), ["ip"])
            return
        else:
            cells = [
                "" if each is None or isinstance(each, dict | list) else str(each) for each in node.values()
            ]
            choice = choose_in_object(keys, cells, column)
        if choice:
            is_list = choice.extents and not any(key in keys for key in PORT_KEYS)
            yield (
                None if is_list else Cells(usage.fields(node.items()), [keys[at] for at in choice.addresses])
            )
            return
        if outermost and not column and _names_host(keys) and not isinstance(node.get("host"), dict):
            yield Cells(usage.fields(node.items()), [key for key in ADDRESS_KEYS if key in keys][:1])
            return
    for inner in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from _objects(inner, column, usage)


def _sheet_items(listing: Listing, sheet: Sheet, usage: Usage) -> Iterable[tuple[int, Item]]:
    if not sheet.headings and not listing.column:
        return _as_lines(sheet)
    # A pipe may be slow, so its first row has to do.
    first = list(islice(sheet.lines, 1 if listing.live else table.SAMPLE_ROWS))
    sheet = replace(sheet, lines=chain(first, sheet.lines))
    sample = sheet.sample(first)
    width = max(len(sheet.headings), *map(len, sample), 0)
    if not sample or (width == 1 and not sheet.delimiter):
        return plain_lines(sheet.lines)
    headings = [cell_of(sheet.headings, at) or str(at + 1) for at in range(width)]
    keys = list(map(normal, headings))
    choice = (
        None if "saddr" in keys and not listing.column else chosen_columns(listing, sheet.headings, sample)
    )
    has_port = not {*PORT_KEYS, "ports"}.isdisjoint(keys)
    if choice and (has_port or not choice.extents):
        addresses = [keys[at] for at in choice.addresses]
    elif not choice and _names_host(keys):
        addresses = [key for key in ADDRESS_KEYS if key in keys][:1]
    elif has_port or any(map(is_telling, keys)):
        raise InputError(f"{sheet.name}: no heading names the column with the addresses; give --column NAME")
    elif sum(map(bool, sheet.headings)) < 2 or any(
        len(cell) > 2 and reply_in(cell) is not None for cell in chain(*sample)
    ):
        return _as_lines(sheet)  # the header was a title, or the cells say more than it does
    else:
        return numbered(table.read(listing, sheet))
    return (
        (number, Cells(usage.fields(zip(headings, cells, strict=False)), addresses))
        for number, cells in sheet.rows()
    )


def _as_lines(sheet: Sheet) -> Iterable[tuple[int, Item]]:
    if sheet.delimiter is None:
        return plain_lines(sheet.lines)
    return ((number, ",".join(cells).strip(",")) for number, cells in sheet.rows())


def _table_rows(lines: Iterator[Line], usage: Usage) -> Iterator[tuple[int, Item]]:
    """Our own table's first three columns. Beyond them, empty cells make it unsafe to split at spaces."""
    rows = plain_lines(lines)
    headings = next(rows)[1].split()
    for number, text in rows:
        ip, *cells = text.split()
        if cells and not cells[0].isdigit():
            cells.insert(0, "")  # no port
        yield number, Cells(usage.fields(zip(headings[:3], [ip, *cells], strict=False)), ["ip"])
