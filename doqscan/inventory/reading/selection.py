"""Selects a week's resolvers by conditions, and tells how many addresses each condition removed."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Any, Self

from blocklists.addresses import Address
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
    honest: bool = False
    dnssec: bool = False
    unfiltered: bool = False
    operators: Sequence[str] = ()

    def conditions(self) -> Iterator[Condition]:
        if self.dox:
            yield "all five protocols (dox)", _has("dox")
        for name in self.protocols:
            yield f"protocol {name}", _reaches(Status.ANSWERED) if name == "doq" else _has(name)
        if self.status:
            yield f"status {self.status}", _reaches(Status(self.status))
        listed = {"port": self.ports, "country": self.countries, "asn": self.asns, "operator": self.operators}
        for column, values in listed.items():
            if values:
                yield f"{column} {' or '.join(map(str, values))}", _is_among(column, values)
        if self.trusted:
            yield "a trusted certificate", _has("trusted")
        if self.honest:
            yield "honest answers", _has("honest")
        if self.dnssec:
            yield "DNSSEC validation", _has("dnssec")
        if self.unfiltered:
            yield "no filtering", lambda row: row["filters"] == []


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
    liars: frozenset[Address] = frozenset()  # those that the audit caught on any port, whatever is kept

    @classmethod
    async def of(cls, inventory: Inventory, filters: Filters, query: str = "resolvers_of_week") -> Self:
        latest = await inventory.queries.last_resolver_week(inventory.pool)
        week = filters.week - timedelta(days=filters.week.weekday()) if filters.week else latest
        selection = cls.among([dict(row) for row in await inventory.fetch(query, week=week)], week)
        if latest:
            await selection._warn_of_gaps(inventory, latest)
        selection.keep("opt-outs", lambda row: not row["opted_out"])
        return selection.where(filters)

    @classmethod
    def among(cls, resolvers: Sequence[Resolver], week: date | None = None) -> Self:
        liars = frozenset(row["ip"] for row in resolvers if row.get("honest") is False)
        return cls(week, list(resolvers), liars=liars)

    def where(self, filters: Filters) -> Self:
        """A copy with only those that pass."""
        self._warn_of_unknowns(filters)
        narrower = replace(self, removed=list(self.removed))
        for name, test in filters.conditions():
            narrower.keep(name, test)
        return narrower

    @property
    def addresses(self) -> int:
        return len({row["ip"] for row in self.resolvers})

    def unfit(self, filters: Filters) -> list[Resolver]:
        """Where a client must not end up: at a liar, or at one whose audit contradicts the filters."""
        return [
            row
            for row in self.resolvers
            if row["ip"] in self.liars
            or (filters.dnssec and row["dnssec"] is False)
            or (filters.unfiltered and row["filters"])
        ]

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

    def _warn_of_unknowns(self, filters: Filters) -> None:
        audited = filters.honest or filters.dnssec or filters.unfiltered
        for wanted, columns, lack in (
            (filters.countries, ["country"], "has a known country; run `doqscan enrich` first"),
            (filters.asns, ["asn"], "has a known AS; run `doqscan enrich` first"),
            (audited, ["honest", "dnssec", "filters"], "was audited; scan with --audit"),
        ):
            values = (row[column] for row in self.resolvers for column in columns)
            if wanted and self.resolvers and all(value is None for value in values):
                log.warning("no resolver of the week of %s %s", self.week, lack)

    async def _warn_of_gaps(self, inventory: Inventory, latest: date) -> None:
        complete = await inventory.queries.week_is_complete(inventory.pool, week=self.week)
        if complete is None:
            log.warning("there is no scan in the week of %s; the latest week is %s", self.week, latest)
        elif not complete:
            log.warning("the week of %s is not complete, so resolvers may be missing", self.week)
