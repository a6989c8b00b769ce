"""Reads targets, allowlists, blocklists and opt-out files."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple, TypeVar

from blocklists.addresses import Interval, parse_interval
from blocklists.errors import InputError
from blocklists.rows.columns import Columns
from blocklists.rows.sheets import Sheet, open_sheet, plain_lines
from blocklists.sets import AddressSet
from blocklists.text import FileName, display_name, is_piped, read_blocks, read_lines
from blocklists.words import parse_line

MAX_ENTRIES = 50_000_000

_SAMPLE_ROWS = 1000
_BARE = re.compile(r"[0-9a-fA-F.:/]+")
_PFX2AS = re.compile(r"([0-9a-fA-F.:]+)\s+(\d{1,3})\s+\d[\d_,]*")
_IPTOASN = re.compile(r"([0-9a-fA-F.:]+)\t([0-9a-fA-F.:]+)\t(\d+)\t\w*(\t.*)?")

_Row = TypeVar("_Row")


class Entry(NamedTuple):
    interval: Interval
    note: str
    line: int


def read_list(path: FileName) -> AddressSet:
    """Every address in the file. `-` is standard input."""
    return AddressSet.from_intervals(entry.interval for entry in read_entries(path))


def read_entries(path: FileName) -> Iterator[Entry]:
    _refuse_if_plainly_too_long(path)
    sheet = open_sheet(display_name(path), read_lines(path))
    for count, entry in enumerate(sheet_entries(sheet), 1):
        if count > MAX_ENTRIES:
            raise _too_long(path)
        yield entry


def sheet_entries(sheet: Sheet) -> Iterator[Entry]:
    if sheet.delimiter is None:
        return _entries(sheet.name, plain_lines(sheet.lines), _read_line)
    rows = sheet.rows()
    sample = list(islice(rows, _SAMPLE_ROWS))
    columns = Columns.find(sheet.headings, [cells for _, cells in sample])
    return _entries(sheet.name, chain(sample, rows), columns.read)


def _entries(
    name: str, rows: Iterable[tuple[int, _Row]], read: Callable[[_Row], tuple[list[Interval], str]]
) -> Iterator[Entry]:
    for number, row in rows:
        try:
            intervals, note = read(row)
        except InputError as error:
            raise InputError(f"{name}:{number}: {error}") from None
        for interval in intervals:
            yield Entry(interval, note, number)


def _read_line(line: str) -> tuple[list[Interval], str]:
    if _BARE.fullmatch(line) and "//" not in line:
        return [parse_interval(line)], ""
    if route := _IPTOASN.fullmatch(line):
        routed = int(route[3]) != 0
        return [parse_interval(f"{route[1]}-{route[2]}")] if routed else [], ""
    if route := _PFX2AS.fullmatch(line):
        # With host bits set, or no such length, these are an address and two numbers.
        address = parse_interval(route[1])
        hosts = (32 if address.version == 4 else 128) - int(route[2])
        if hosts >= 0 and address.first % (1 << hosts) == 0:
            return [parse_interval(f"{route[1]}/{route[2]}")], ""
    return parse_line(line)


def _refuse_if_plainly_too_long(path: FileName) -> None:
    """Counting lines takes seconds where parsing them would take minutes."""
    # Even compressed, so many entries take more room than this.
    if is_piped(path) or not os.path.isfile(path) or os.path.getsize(path) < MAX_ENTRIES // 1000:
        return
    entries = 0
    for block in read_blocks(path):
        entries += block.count("\n") - sum(block.count("\n" + mark) for mark in "\n#;/ \t")
        if entries > MAX_ENTRIES * 1.001:  # the count is rough; the reader's own is exact
            raise _too_long(path)


def _too_long(path: FileName) -> InputError:
    return InputError(
        f"{display_name(path)}: more than the limit of {MAX_ENTRIES:,} entries; split it, or use CIDR blocks"
    )
