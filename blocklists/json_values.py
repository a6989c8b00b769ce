"""Reads JSON piece by piece: JSON Lines, one document, or the items of an array that may never be closed."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from blocklists.listing import Listing

MAX_VALUE = 1 << 26  # characters of one object
MAX_DEPTH = 64

_START = re.compile(r'\{|\[\s*([{\["\]]|$)')
_BETWEEN = re.compile(
    r"(?:[\s,\x1a\x1e]+|(?:#|//).*\n|\{\s*finished\s*:\s*1\s*\})*+"
)  # the last is masscan's
_TOO_DEEP = f"the JSON is nested deeper than the limit of {MAX_DEPTH} levels"
_GROUP = 1000  # plain values of an array that come as one list
_LOOKAHEAD = 16  # a fault this close to the end of what has arrived may be a value that is not whole yet


class Value(NamedTuple):
    line: int
    value: dict[str, Any] | list[Any]  # a list holds the plain values that stood side by side in an array
    text: str


def is_json(listing: Listing) -> bool:
    return _START.match(listing.first) is not None


def read_values(listing: Listing) -> Iterator[Value]:
    text = _Text(listing)
    depth = 0
    plain: list[Value] = []
    while True:
        mark = text.next_mark()
        if plain and (mark in "[]{" or len(plain) >= _GROUP):
            yield _grouped(plain)
            plain = []
        if not mark:
            break
        if mark in "[]":
            depth += 1 if mark == "[" else -1
            if depth > MAX_DEPTH:
                raise listing.error(text.line, _TOO_DEEP)
            text.advance(text.position + 1)
        elif mark == "{":
            yield text.value()
        else:
            plain.append(text.value())
    if depth > 0 and listing.excluding:
        raise listing.error(text.line, "the file ends inside a JSON array, so entries may be missing")


def _grouped(plain: list[Value]) -> Value:
    lines = [after.line - before.line for before, after in zip([plain[0], *plain], plain, strict=False)]
    text = "".join("\n" * count + item.text for count, item in zip(lines, plain, strict=True))
    return Value(plain[0].line, [item.value for item in plain], text)


def _with_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A key that comes twice keeps all its values, as a list."""
    members = dict(pairs)
    if len(members) == len(pairs):
        return members
    grouped: dict[str, list[Any]] = {}
    for key, value in pairs:
        grouped.setdefault(key, []).append(value)
    return {key: values if len(values) > 1 else values[0] for key, values in grouped.items()}


_DECODER = json.JSONDecoder(object_pairs_hook=_with_repeated_keys, strict=False)


class _Text:
    """What has arrived and is not read yet."""

    def __init__(self, listing: Listing) -> None:
        self._listing = listing
        self._blocks = listing.blocks()
        self._text = ""
        self.position = 0
        self.line = 1

    def advance(self, to: int) -> None:
        self.line += self._text.count("\n", self.position, to)
        self.position = to

    def next_mark(self) -> str:
        """The first character of the next value or bracket, or nothing at the end."""
        while True:
            between = _BETWEEN.match(self._text, self.position)
            assert between is not None
            self.advance(between.end())
            mark = self._text[self.position : self.position + 1]
            start = self._text[self.position : self.position + _LOOKAHEAD]
            unfinished = mark in "#/" or (mark == "{" and len(start) < _LOOKAHEAD)
            if not unfinished or self._text.find("\n", self.position) >= 0:
                return mark
            if not self._more():
                return "" if mark in "#/" else mark

    def value(self) -> Value:
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self.position)
            except RecursionError:
                raise self._listing.error(self.line, _TOO_DEEP) from None
            except ValueError as error:
                at, open_string = getattr(error, "pos", 0), str(error).startswith("Unterminated")
                if (open_string or at >= len(self._text) - _LOOKAHEAD) and self._more():
                    continue
                unclosed = self._text[self.position : at]
                if sum(map(unclosed.count, "{[")) - sum(map(unclosed.count, "}]")) > MAX_DEPTH:
                    raise self._listing.error(self.line, _TOO_DEEP) from None  # newer Pythons recurse further
                if open_string or not self._text[at:].strip():
                    cause = "the file ends inside this JSON object; remove or complete it"
                    raise self._listing.error(self.line, cause) from None
                self.advance(max(at, self.position))
                raise self._listing.error(self.line, "this is not valid JSON") from None
            if isinstance(value, int | float) and end >= len(self._text) - 2 and self._more():
                continue
            found = Value(self.line, value, self._text[self.position : end])
            if found.text.count("{") + found.text.count("[") > MAX_DEPTH and _depth(value) > MAX_DEPTH:
                raise self._listing.error(self.line, _TOO_DEEP)
            self.advance(end)
            return found

    def _more(self) -> bool:
        parts = [self._text[self.position :]]
        if (size := len(parts[0])) > MAX_VALUE:
            cause = f"this JSON value is past the limit of {MAX_VALUE >> 20} MiB; use JSON Lines"
            raise self._listing.error(self.line, cause)
        # Each try starts over, so a long value is tried only when its text has doubled.
        wanted = min(2 * size, MAX_VALUE + 1) if size > 1 << 16 else size + 1
        for block in self._blocks:
            parts.append(block)
            if (size := size + len(block)) >= wanted:
                break
        if size == len(parts[0]):
            return False
        self._text, self.position = "".join(parts), 0
        return True


def _depth(value: Any) -> int:
    depth, level = 0, [value]
    while level := [item for item in level if isinstance(item, dict | list)]:
        depth += 1
        level = [inner for item in level for inner in (item.values() if isinstance(item, dict) else item)]
    return depth
