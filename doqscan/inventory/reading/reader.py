"""The inventory for Python programs: what `export`, `trends`, `targets` and `sql` print, as lists of rows."""

from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import date
from typing import Any

from blocklists.addresses import Address
from blocklists.errors import InputError
from doqscan.inventory.connection import Inventory
from doqscan.inventory.reading.changes import (
    CHANGE_COLUMNS,
    HISTORY_COLUMNS,
    parse_subject,
    read_changes,
    read_history,
)
from doqscan.inventory.reading.export import COLUMNS, Export, ResolverRow
from doqscan.inventory.reading.options import Values, one_of, read_filters
from doqscan.inventory.reading.readonly import read_only
from doqscan.inventory.reading.selection import Resolver
from doqscan.inventory.reading.targets import GROUPS, Criteria, load_target_set, pick_targets
from doqscan.inventory.reading.trends import TREND_VIEWS, open_for_reading, read_trend
from doqscan.inventory.weeks import parse_day
from doqscan.location import Location

__all__ = ["InventoryReader", "ResolverRow", "open_inventory"]


@asynccontextmanager
async def open_inventory(db: str | None = None) -> AsyncIterator["InventoryReader"]:
    """Opens the Postgres at the URL `db`, or at DOQSCAN_DB, or else the embedded inventory."""
    location = Location.from_environment()
    async with open_for_reading(replace(location, url=db or location.url)) as inventory:
        yield InventoryReader(inventory)


class InventoryReader:
    """Changes nothing. Each argument is the command's flag of that name."""

    def __init__(self, inventory: Inventory) -> None:
        self._inventory = inventory

    async def resolvers(
        self,
        *,
        week: date | str | None = None,
        status: str | None = None,
        port: Values = (),
        protocol: Values = (),
        dox: bool = False,
        country: Values = (),
        asn: Values = (),
        trusted: bool = False,
        honest: bool = False,
        dnssec: bool = False,
        unfiltered: bool = False,
        operator: Values = (),
        stable_weeks: int = 1,
        max_per_operator: int | None = None,
        fastest: int | None = None,
    ) -> list[ResolverRow]:
        """The verified endpoints of a week, as `export`. Opted-out addresses are left out."""
        filters = read_filters(
            week, status, port, protocol, dox, country, asn, trusted, honest, dnssec, unfiltered, operator
        )
        _require_positive(stable_weeks=stable_weeks, max_per_operator=max_per_operator, fastest=fastest)
        export = Export(
            "json", filters, stable_weeks=stable_weeks, max_per_operator=max_per_operator, fastest=fastest
        )
        return _rows(await export.select(self._inventory))

    async def targets(
        self,
        *,
        week: date | str | None = None,
        status: str | None = "resolves",
        port: Values = (),
        protocol: Values = (),
        dox: bool = True,
        country: Values = (),
        asn: Values = (),
        trusted: bool = False,
        honest: bool = False,
        dnssec: bool = False,
        unfiltered: bool = False,
        operator: Values = (),
        stable_weeks: int = 1,
        count: int | None = None,
        per: str | None = None,
        max_per_asn: int | None = None,
        seed: int = 0,
        saved: str | None = None,
    ) -> list[ResolverRow]:
        """A pick of resolvers to measure, or the set that was `saved` under a name, as `targets`."""
        _require_positive(stable_weeks=stable_weeks, count=count, max_per_asn=max_per_asn)
        filters = read_filters(
            week, status, port, protocol, dox, country, asn, trusted, honest, dnssec, unfiltered, operator
        )
        criteria = Criteria(
            filters, stable_weeks, count, per and one_of(GROUPS, "group", per), max_per_asn, seed
        )
        if saved is None:
            return _rows((await pick_targets(self._inventory, criteria)).resolvers)
        if criteria != Criteria(read_filters(status="resolves", dox=True)):
            raise InputError("`saved` gives a set as it was picked, so no other argument applies")
        return _rows(await load_target_set(self._inventory, saved))

    async def trends(self, by: str | None = None) -> list[dict[str, Any]]:
        """Adoption per week, or one of its breakdowns, as `trends`."""
        view = by and one_of([key for key in TREND_VIEWS if key], "trend by", by)
        columns, rows = await read_trend(self._inventory, view or None)
        return Rows(columns, map(dict, rows))

    async def changes(
        self, *, week: date | str | None = None, since: date | str | None = None
    ) -> list[dict[str, Any]]:
        """Who appeared, went, moved or changed, as `changes`."""
        days = (None if day is None else parse_day(day) for day in (week, since))
        return Rows(CHANGE_COLUMNS, await read_changes(self._inventory, *days))

    async def history(self, subject: Address | str) -> list[dict[str, Any]]:
        """Each week of an address, a server name or an operator, as `history`."""
        rows = read_history(self._inventory, *parse_subject(str(subject)))
        return Rows(HISTORY_COLUMNS, [row async for row in rows])

    async def sql(self, query: str, *parameters: Any) -> list[dict[str, Any]]:
        """One read-only query, with values for $1, $2 and so on. It sees opted-out addresses too."""
        async with read_only(self._inventory, query, parameters) as (columns, rows):
            return Rows(columns, [dict(zip(columns, row, strict=True)) async for row in rows])


class Rows(list[Any]):
    """A list that knows its rows' columns even when it is empty."""

    def __init__(self, columns: Sequence[str], rows: Iterable[Any]) -> None:
        super().__init__(rows)
        self.columns = columns


def _require_positive(**numbers: int | None) -> None:
    for name, number in numbers.items():
        if number is not None and number < 1:
            raise InputError(f"{name} must be 1 or more, not {number}")


def _rows(resolvers: Iterable[Resolver]) -> list[ResolverRow]:
    return Rows(COLUMNS, ({column: row[column] for column in COLUMNS} for row in resolvers))
