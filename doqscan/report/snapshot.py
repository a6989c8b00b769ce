"""The inventory at one instant, so that a running scan cannot make two sections disagree."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from asyncpg import Record

from blocklists.errors import InputError
from doqscan.inventory.connection import Inventory
from doqscan.inventory.driver import Connection
from doqscan.inventory.weeks import week_of
from doqscan.report.blocks import Cell, Flagged


@dataclass
class Snapshot:
    _inventory: Inventory
    _connection: Connection
    weeks: list[Record] = field(default_factory=list)  # of `report_weeks`, oldest first: those to show
    all_weeks: list[Record] = field(default_factory=list)

    async def fetch(self, query: str, **parameters: Any) -> list[Record]:
        """All the rows of a named query."""
        return [row async for row in getattr(self._inventory.queries, query)(self._connection, **parameters)]

    @property
    def span(self) -> dict[str, date]:
        """The first and the last week to show, as the parameters of a query."""
        return {"first": self.weeks[0]["week"], "last": self.weeks[-1]["week"]}

    @property
    def verified_weeks(self) -> list[Record]:
        """The weeks that looked for resolvers. An import of responders alone does not."""
        return [week for week in self.weeks if week["doq"] is not None]

    @property
    def latest(self) -> Record | None:
        return next(reversed(self.verified_weeks), None)

    @property
    def incomplete(self) -> set[date]:
        return {week["week"] for week in self.weeks if not week["complete"]}


def week_cell(week: Record) -> Cell:
    monday: date = week["week"]
    return monday if week["complete"] else Flagged(monday, "incomplete")


def week_phrase(week: Record) -> str:
    return f"the {'' if week['complete'] else 'incomplete '}week of {week['week']}"


@asynccontextmanager
async def take_snapshot(
    inventory: Inventory, first: date | None = None, last: date | None = None
) -> AsyncIterator[Snapshot]:
    """`first` and `last` are any days of the first and the last week to show."""
    async with (
        inventory.pool.acquire() as connection,
        connection.transaction(isolation="repeatable_read", readonly=True),
    ):
        snapshot = Snapshot(inventory, connection)
        snapshot.all_weeks = await snapshot.fetch("report_weeks")
        start, end = week_of(first or date.min), week_of(last or date.max)
        snapshot.weeks = [week for week in snapshot.all_weeks if start <= week["week"] <= end]
        if snapshot.all_weeks and not snapshot.weeks:
            scanned = f"{snapshot.all_weeks[0]['week']} to {snapshot.all_weeks[-1]['week']}"
            raise InputError(
                f"there is no scan between --from and --to; the scanned weeks are from {scanned}"
            )
        yield snapshot
