"""Opens the inventory for use: connects, and stores the results that ended commands left on disk."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from doqscan.inventory.connection import Inventory, connect_inventory
from doqscan.location import Location

__all__ = ["Inventory", "open_inventory"]


@asynccontextmanager
async def open_inventory(
    location: Location, create: bool = True, *, migrated: bool = True
) -> AsyncIterator[Inventory]:
    """Takes the arguments of `connect_inventory`. With `migrated=False` nothing is stored."""
    async with connect_inventory(location, create, migrated=migrated) as inventory:
        if migrated and any(inventory.spool_dir.rglob("*.jsonl")):
            # Rarely needed, and they bring in numpy.
            from doqscan.inventory.writing.samples import load_spooled_samples
            from doqscan.inventory.writing.spool import load_spooled

            await load_spooled(inventory)
            await load_spooled_samples(inventory)
        yield inventory
