"""Selects a week's resolvers by conditions, and tells how many addresses each condition removed."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any, Self

from doqscan.inventory.connection import Inventory
from verifier.record import Status

log = logging.getLogger(__name__)

# A row of the view `resolvers`.
Resolver = Mapping[str, Any]
Condition = tuple[str, Callable[[Resolver], object]]


@dataclass(frozen=True)
class Filters:
    """A resolver must meet every field that is set: all of `protocols`, and any value of the other lists."""

    week: date | None = None  # any day of it; None for the latest
    status: str | None = None  # this one or a higher
    ports: Sequence[int] = ()
    protocols: Sequence[str] = ()
    dox: bool = False
    countries: Sequence[str] = ()
    asns: Sequence[int] = ()
    trusted: bool = False

    def conditions(self) -> Iterator[Condition]:
        if self.dox:
            yield "all five protocols (dox)", _has("dox")
        for name in self.protocols:
            yield f"protocol {name}", _reaches(Status.ANSWERED) if name == "doq" else _has(name)
        if self.status:
            yield f"status {self.status}", _reaches(Status(self.status))
        for column, values in (("port", self.ports), ("country", self.countries), ("asn", self.asns)):
            if values:
                yield f"{column} {' or '.join(map(str, values))}", _is_among(column, values)
        if self.trusted:
            yield "a trusted certificate", _has("trusted")


def _has(column: str) -> Callable[[Resolver], object]:
    return lambda row: row[column]


def _is_among(column: str, values: Sequence[object]) -> Callable[[Resolver], bool]:
    return lambda row: row[column] in values


def _reaches(least: Status) -> Callable[[Resolver], bool]:
    return _is_among("status", [status for status in Status if status.rank >= least.rank])


@dataclass
class Selection:
    """Resolvers in order of address and port. Opted-out addresses are never among them."""

    week: date | None
    resolvers: list[Resolver]
    removed: list[tuple[str, int]] = field(default_factory=list)

    @classmethod
    async def of(cls, inventory: Inventory, filters: Filters, query: str = "resolvers_of_week") -> Self:
        latest = await inventory.queries.last_resolver_week(inventory.pool)
        week = filters.week - timedelta(days=filters.week.weekday()) if filters.week else latest
        selection = cls(week, [dict(row) for row in await inventory.fetch(query, week=week)])
        if latest:
            await selection._warn_of_gaps(inventory, latest)
        if (filters.countries or filters.asns) and selection.resolvers:
            selection._warn_if_unlocated("country" if filters.countries else "asn")
        selection.keep("opt-outs", lambda row: not row["opted_out"])
        for name, test in filters.conditions():
            selection.keep(name, test)
        return selection

    @property
    def addresses(self) -> int:
        return len({row["ip"] for row in self.resolvers})

    def keep(self, condition: str, test: Callable[[Resolver], object]) -> None:
        kept: list[Resolver] = []
        dropped = set()
        for row in self.resolvers:
            if test(row):
                kept.append(row)
            else:
                dropped.add(row["ip"])
        self.resolvers = kept
        if dropped and (lost := dropped.difference(row["ip"] for row in kept)):
            self.removed.append((condition, len(lost)))

    def account(self) -> str:
        """How the week's addresses came down to these."""
        total = self.addresses + sum(lost for _, lost in self.removed)
        steps = "".join(f"; {condition} removed {lost:,}" for condition, lost in self.removed)
        return f"the week of {self.week} has {total:,} resolver address{'' if total == 1 else 'es'}{steps}"

    def _warn_if_unlocated(self, column: str) -> None:
        if all(row[column] is None for row in self.resolvers):
            log.warning(
                "no resolver of the week of %s has a known %s; run `doqscan enrich` first",
                self.week,
                "AS" if column == "asn" else column,
            )

    async def _warn_of_gaps(self, inventory: Inventory, latest: date) -> None:
        complete = await inventory.queries.week_is_complete(inventory.pool, week=self.week)
        if complete is None:
            log.warning("there is no scan in the week of %s; the latest week is %s", self.week, latest)
        elif not complete:
            log.warning("the week of %s is not complete, so resolvers may be missing", self.week)
