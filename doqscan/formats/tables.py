"""Writes rows as a table, CSV, JSON, JSON Lines, Markdown or LaTeX, so that text from a host stays text."""

import csv
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from enum import Enum
from ipaddress import IPv4Interface, IPv6Interface
from pathlib import Path
from typing import IO, Any, Self

from doqscan.files import replacing

FORMATS = ("table", "csv", "json", "jsonl", "markdown", "latex")
FOR_PEOPLE = ("table", "markdown", "latex")

_TABLE_PAGE = 2000  # rows that are held back to size the columns
_FORMULA = re.compile(r"\s*[=+\-@]")
# An underscore inside a word means nothing to Markdown. A colon or an @ could make a link.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~$^@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")
_LATEX = str.maketrans(
    {char: "\\" + char for char in "#$%&_{}"}
    # The line before ends in \\, which would take these as its arguments.
    | {char: "{" + char + "}" for char in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
)


def printable(text: str) -> str:
    """The text with control and direction characters spelled out."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def json_value(value: Any) -> Any:
    """The value in JSON's types: numbers are numbers, times are UTC, an address has no prefix length."""
    match value:
        case Enum():
            return json_value(value.value)
        case None | bool() | int() | str():
            return value
        case float():
            return value if math.isfinite(value) else None
        case Decimal():
            return int(value) if value.as_tuple().exponent == 0 else json_value(float(value))
        case datetime():
            return (value.astimezone(UTC) if value.tzinfo else value).isoformat().replace("+00:00", "Z")
        case date():
            return value.isoformat()
        case timedelta():
            return value.total_seconds()
        case IPv4Interface() | IPv6Interface() if value.network.num_addresses == 1:
            return str(value.ip)
        case bytes():
            return value.hex()
        case list() | tuple():
            return [json_value(item) for item in value]
    if hasattr(value, "items"):
        return {str(key): json_value(item) for key, item in value.items()}
    return str(value)


def _text(value: Any) -> str:
    match value:
        case None:
            return ""
        case str():
            return printable(value)
        case list() if not any(isinstance(item, list | dict) for item in value):
            return " ".join(map(_text, value))
    return json.dumps(value)


def _csv_cell(value: Any) -> str:
    text = _text(value)
    return "'" + text if isinstance(value, str | list) and _FORMULA.match(text) else text


def _markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", text)


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", text.translate(_LATEX))  # or the hyphens of xn--… would become a dash


class TableWriter:
    """Takes rows one by one. Except in JSON, a list is its items with spaces between them."""

    def __init__(self, stream: IO[str], format: str, columns: Sequence[str], header: bool = True) -> None:
        if format not in FORMATS:
            raise ValueError(f"unknown format {format!r}")
        self.count = 0
        self._stream = stream
        self._format = format
        self._columns = list(columns)
        self._csv = csv.writer(stream, lineterminator="\n")
        self._held: list[list[Any]] = [list(columns)] if header and format in FOR_PEOPLE else []
        self._heading_due = header
        self._widths = [0] * len(columns)
        self._numeric: set[int] = set()
        if header and format == "csv":
            self._csv.writerow(map(_csv_cell, columns))

    def write(self, row: Mapping[str, Any]) -> None:
        values = [json_value(row[column]) for column in self._columns]
        if self._format == "csv":
            self._csv.writerow(map(_csv_cell, values))
        elif self._format in FOR_PEOPLE:
            self._held.append(values)
            if len(self._held) >= _TABLE_PAGE:
                self.flush()
        else:
            line = json.dumps(dict(zip(self._columns, values, strict=True)))
            opening = ",\n" if self.count else "[\n"
            self._stream.write(line + "\n" if self._format == "jsonl" else opening + line)
        self.count += 1

    def flush(self) -> None:
        escape = {"markdown": _markdown, "latex": _latex}.get(self._format, str)
        rows = [[escape(_text(value)) for value in values] for values in self._held]
        for values, cells in zip(self._held, rows, strict=True):
            self._widths = [max(width, len(cell)) for width, cell in zip(self._widths, cells, strict=True)]
            self._numeric |= {place for place, value in enumerate(values) if type(value) in (int, float)}
        for cells in rows:
            padded = [
                cell.rjust(width) if place in self._numeric else cell.ljust(width)
                for place, (cell, width) in enumerate(zip(cells, self._widths, strict=True))
            ]
            self._stream.write(self._lines(padded) + "\n")
            self._heading_due = False
        self._held.clear()
        self._stream.flush()

    def _lines(self, cells: list[str]) -> str:
        """A row for people, and around the first what its format puts around headings."""
        if self._format == "table":
            return "  ".join(cells).rstrip()
        line = f"| {' | '.join(cells)} |" if self._format == "markdown" else " & ".join(cells) + r" \\"
        if not self._heading_due:
            return line
        right = [place in self._numeric for place in range(len(cells))]
        if self._format == "markdown":
            rules = ("-" * (len(cell) + 1) + "-:"[each] for cell, each in zip(cells, right, strict=True))
            return f"{line}\n|{'|'.join(rules)}|"
        return f"\\begin{{tabular}}{{{''.join('lr'[each] for each in right)}}}\n\\hline\n{line}\n\\hline"

    def close(self) -> None:
        self.flush()
        if self._format == "latex":
            self._stream.write("\\hline\n\\end{tabular}\n")
        if self._format == "json":
            self._stream.write("\n]\n" if self.count else "[]\n")
        self._stream.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    with replacing(path) as stream, TableWriter(stream, "csv", columns) as table:
        for row in rows:
            table.write(row)
