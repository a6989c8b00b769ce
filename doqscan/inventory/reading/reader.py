"""The inventory for Python programs: what `export`, `trends`, `targets` and `sql` print, as lists of rows."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import date
from typing import Any, cast

from blocklists.errors import InputError
from doqscan.inventory.connection import Inventory
from doqscan.inventory.reading.export import COLUMNS, ResolverRow, select_resolvers
from doqscan.inventory.reading.options import Values, one_of, read_filters
from doqscan.inventory.reading.readonly import read_only
from doqscan.inventory.reading.selection import Resolver
from doqscan.inventory.reading.targets import GROUPS, Criteria, load_target_set, pick_targets
from doqscan.inventory.reading.trends import TREND_VIEWS, open_for_reading, read_trend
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
    ) -> list[ResolverRow]:
        """The verified endpoints of a week, as `export`. Opted-out addresses are left out."""
        filters = read_filters(week, status, port, protocol, dox, country, asn, trusted)
        return _rows(await select_resolvers(self._inventory, "json", filters))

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
        stable_weeks: int = 1,
        count: int | None = None,
        per: str | None = None,
        max_per_asn: int | None = None,
        seed: int = 0,
        saved: str | None = None,
    ) -> list[ResolverRow]:
        """A pick of resolvers to measure, or the set that was `saved` under a name, as `targets`."""
        for name, number in (("stable_weeks", stable_weeks), ("count", count), ("max_per_asn", max_per_asn)):
            if number is not None and number < 1:
                raise InputError(f"{name} must be 1 or more, not {number}")
        filters = read_filters(week, status, port, protocol, dox, country, asn, trusted)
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
        _, rows = await read_trend(self._inventory, view or None)
        return [dict(row) for row in rows]

    async def sql(self, query: str) -> list[dict[str, Any]]:
        """The rows of one read-only query, as `sql`. The tables hold opted-out addresses too."""
        async with read_only(self._inventory, query) as (columns, rows):
            return [dict(zip(columns, row, strict=True)) async for row in rows]


def _rows(resolvers: Iterable[Resolver]) -> list[ResolverRow]:
    return [cast(ResolverRow, {column: row[column] for column in COLUMNS}) for row in resolvers]
