"""Fills in the country, continent and AS of resolvers that lack them."""

import asyncio
from collections.abc import Iterable, Sequence
from datetime import date
from functools import reduce

from blocklists.addresses import Address
from doqscan.formats.geo import GeoDatabase
from doqscan.formats.places import Place
from doqscan.inventory.connection import Inventory
from doqscan.inventory.weeks import week_of
from doqscan.inventory.writing.counts import save_counts
from doqscan.inventory.writing.locations import fill_locations


async def enrich(inventory: Inventory, databases: Sequence[GeoDatabase], week: date | None = None) -> int:
    """Fills empty values, in one week or in all, and returns how many addresses gained one.

    The first database that knows a value wins, but any country for the address wins over that of its AS.
    """
    if not databases:
        return 0
    week = week and week_of(week)
    addresses = [ip for (ip,) in await inventory.fetch("unlocated_addresses", week=week)]
    places = await asyncio.to_thread(_locate, addresses, databases)
    async with inventory.pool.acquire() as connection:
        filled = await fill_locations(connection, places, week)
    if filled:
        await save_counts(inventory)
    return filled


def _locate(addresses: Iterable[Address], databases: Sequence[GeoDatabase]) -> dict[Address, Place]:
    return {ip: reduce(Place.completed_by, (each.locate(ip) for each in databases)) for ip in addresses}
