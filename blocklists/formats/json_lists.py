"""Reads the addresses of any JSON, such as Spamhaus's DROP, a cloud provider's ranges or an RDAP answer.

An object's plain members are a row under their keys, and so are the plain items of an array.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

from blocklists.addresses import parse_interval, quoted
from blocklists.errors import InputError
from blocklists.formats.scan_results import entries_of_fields, replied
from blocklists.json_values import Value, is_json, read_values
from blocklists.listing import Entry, Listing
from blocklists.results.fields import ADDRESS_KEYS, is_result
from blocklists.rows.choice import Choice, choose_in_object
from blocklists.rows.chosen import Chosen, tell
from blocklists.rows.headings import ADDRESS_HEADING, normal, role_of
from blocklists.rows.sheets import HOST_NAME
from blocklists.rows.verdicts import Verdicts
from blocklists.words import SURELY_ADDRESS, Word, clean, read_line, read_note, starts_with_address

_ONLY_ADDRESSES = (*ADDRESS_KEYS, "cidr", "ip_prefix")  # under other keys, other text is a note
_DOTTED = re.compile(r"(\d+\.){3}\d+(/\d+)?")
_NOTHING_LISTED = re.compile(r'\[\s*\]|"records"\s*:\s*0')

recognises = is_json


def read(listing: Listing) -> Iterator[Entry]:
    walk = Walk(listing)
    for value in read_values(listing):
        yield from walk.entries(value)
    yield from walk.finish()


class Walk:
    """Takes a file's values in turn. Rows that can be read in two ways come out at the end."""

    def __init__(self, listing: Listing) -> None:
        self._listing = listing
        self._verdicts = Verdicts(listing)
        self._chosen: dict[tuple[tuple[str, ...], Choice], Chosen] = {}
        self._rows = 0
        self._unexplained = 0  # the line of a value that holds neither an address nor an empty list
        self._line, self._text, self._position = 0, "", 0

    def entries(self, value: Value) -> Iterator[Entry]:
        self._line, self._text, self._position = value.line, value.text, 0
        try:
            yield from self._visit(value.value, "", sure=True)
        except InputError as error:
            raise self._listing.error(self._line, error) from None
        if not self._rows and value.value and not _NOTHING_LISTED.search(value.text):
            self._unexplained = value.line

    def finish(self) -> Iterator[Entry]:
        if self._unexplained and not self._rows:
            under = f" under {quoted(self._listing.column)}" if self._listing.column else ""
            raise self._listing.error(
                self._unexplained, f"this JSON holds no address{under}; is it an error message?"
            )
        return chain(self._verdicts.finish(), *(chosen.finish() for chosen in self._chosen.values()))

    def _visit(self, node: Any, key: str, sure: bool) -> Iterator[Entry]:
        listing = self._listing
        if isinstance(node, list):
            plain = [item for item in node if not isinstance(item, dict | list)]
            if not listing.column or not key or key in map(normal, listing.column.split(",")):
                yield from self._items(plain, key, sure)
            inner = [(key, item) for item in node]
        elif sure and "saddr" in node and not listing.column:
            self._rows += 1
            yield from entries_of_fields(listing, self._line, node)
            return
        else:
            inner = [
                _unwrapped(normal(name), item) for name, item in node.items() if not starts_with_address(name)
            ]
            fields = {normal(name): item for name, item in node.items()} if sure else {}
            if not listing.excluding and is_result(fields) and not replied(listing, self._line, fields):
                self._rows += 1
                return
            plain = [(name, item) for name, item in inner if not isinstance(item, dict | list)]
            before = self._rows
            yield from self._object([name for name, _ in plain], [item for _, item in plain], sure)
            # What lies inside an entry describes it.
            sure &= self._rows == before
            for name, item in node.items():
                if starts_with_address(name):
                    members = item.items() if isinstance(item, dict) else [("", item)]
                    plain = [(normal(k), v) for k, v in members if not isinstance(v, dict | list)]
                    yield from self._object(
                        ["ip", *(k for k, _ in plain)], [name, *(v for _, v in plain)], sure
                    )
                    nested = item.values() if isinstance(item, dict) else [item]
                    yield from self._visit([v for v in nested if isinstance(v, dict | list)], "", sure=False)
        for name, item in inner:
            if isinstance(item, dict | list):
                yield from self._visit(item, name, sure)

    def _object(self, keys: list[str], values: Sequence[Any], sure: bool) -> Iterator[Entry]:
        """Its keys are headings, and decide as those of a table do."""
        listing, cells = self._listing, _cells(values)
        choice = None
        try:
            choice = choose_in_object(keys, cells, listing.column) if sure else None
        except InputError:
            if not listing.excluding and not listing.column:
                raise
        if choice and listing.column and not any(cells[at] for at in choice.addresses):
            choice = None
        by_values = not listing.column and (listing.excluding or not choice)
        found = list(self._row(keys, cells, sure)) if by_values else []
        if not choice:
            yield from found
            return
        if not (chosen := self._chosen.get(shape := (tuple(keys), choice._replace(others=())))):
            chosen = self._chosen[shape] = Chosen(listing, keys, choice, [cells])
            if chosen.alone and len(self._chosen) == 1:
                tell(listing, keys, choice, len(keys))
        if not chosen.alone:
            yield from chosen.joined(found, self._line, cells)
        elif first := next(filter(None, (cells[at] for at in choice.addresses)), None):
            self._locate(first)
            self._rows += 1
            yield from chosen.add(self._line, cells)

    def _items(self, items: list[Any], key: str, sure: bool) -> Iterator[Entry]:
        texts = [clean(item) for item in items if isinstance(item, str)]
        addresses = sum(map(starts_with_address, texts))
        if sure and addresses:
            for name in filter(HOST_NAME.fullmatch, texts):
                self._locate(name)
                parse_interval(name)  # says that names are never looked up
        # A few items may be one row, such as a start and an end. Many are a list.
        for row in [items] if len(items) < 9 and addresses < 5 else ([item] for item in items):
            yield from self._row([""] * len(row), _cells(row), sure, table=key)

    def _row(
        self, keys: Sequence[str], cells: Sequence[str], sure: bool, table: object = None
    ) -> Iterator[Entry]:
        named = [
            bool(ADDRESS_HEADING.search(key)) and starts_with_address(cell)
            for key, cell in zip(keys, cells, strict=True)
        ]
        words: list[Word] = []
        notes = []
        for column, (key, cell) in enumerate(zip(keys, cells, strict=True)):
            strict = named[column] or (SURELY_ADDRESS.match(cell) and not HOST_NAME.fullmatch(cell))
            if sure and cell and (strict or (key in _ONLY_ADDRESSES and not any(named))):
                if not any(word.sure and word.interval for word in words):
                    self._locate(cell)
                    self._rows += 1
                found, note = self._read(cell)
                main = named[column] or not any(named)
                words += [
                    word._replace(place=(column, at), sure=word.sure and main)
                    for at, word in enumerate(found)
                ]
                notes.append(note)
            else:
                if _DOTTED.fullmatch(cell) and (sure or self._listing.excluding):
                    self._read(cell)  # a mistyped address is an error here too
                words += read_note(cell, column)
                notes.append(cell)
        if any(word.interval for word in words):
            note = ", ".join(filter(None, notes))
            yield from self._verdicts.add(
                self._line,
                words,
                note,
                lambda word: role_of(keys[word.place[0]]),
                (table, *keys),
                table is not None,
            )

    def _read(self, cell: str) -> tuple[list[Word], str]:
        try:
            return read_line(cell)
        except InputError:
            self._locate(cell)
            raise

    def _locate(self, cell: str) -> None:
        """Moves the line to where the cell stands, if that is not far ahead."""
        found = self._text.find(cell.partition("/")[0], self._position, self._position + (1 << 14))
        if found >= 0:
            self._line += self._text.count("\n", self._position, found)
            self._position = found + 1


def _unwrapped(key: str, value: Any) -> tuple[str, Any]:
    """`"start": {"ip": …}` is a member of the row like `"start_ip": …`."""
    if isinstance(value, dict) and len(value) == 1:
        [(name, item)] = value.items()
        if not isinstance(item, dict | list) and not starts_with_address(name):
            return f"{key}_{normal(name)}", item
    return key, value


def _cells(values: Sequence[Any]) -> list[str]:
    return ["" if value is None else clean(str(value)) for value in values]
