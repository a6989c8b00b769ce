"""The parts that a section of the report is made of. The page escapes all their text."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any


@dataclass(frozen=True)
class Share:
    """A cell that shows a fraction as a percentage and a bar."""

    fraction: float

    @classmethod
    def of(cls, part: int | None, whole: int | None) -> "Share | None":
        return cls(part / whole) if part is not None and whole else None


@dataclass(frozen=True)
class Flagged:
    """A cell with a warning beside its value."""

    value: str | date
    warning: str


# None is "not known". Numbers get thousands separators, so give a port or an ID as text.
Cell = str | int | float | date | Share | Flagged | None


@dataclass(frozen=True)
class Table:
    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    wide: bool = False  # takes the page's whole width, instead of half
    shown: int = 12  # any further rows are folded away

    @property
    def fold(self) -> int:
        """How many rows stay in view. Two more are not worth a click."""
        return self.shown if len(self.rows) > self.shown + 2 else len(self.rows)

    @property
    def numeric(self) -> list[bool]:
        """For each column, whether it is set flush right."""
        return [
            not any(isinstance(row[index], str | date | Flagged) for row in self.rows)
            for index in range(len(self.columns))
        ]


@dataclass(frozen=True)
class Figure:
    """Made by `doqscan.report.charts.plot`."""

    caption: str
    render: Callable[[str], bytes]  # takes "svg" or "pdf"
    data: Sequence[Mapping[str, Any]]  # the numbers that it shows, as rows
    wide: bool = False

    @property
    def svg(self) -> bytes:
        return self.render("svg")


@dataclass(frozen=True)
class Section:
    title: str
    introduction: str
    blocks: Sequence[Table | Figure] = ()
