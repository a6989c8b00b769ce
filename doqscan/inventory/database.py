"""Opens the inventory for use: connects, stores what ended commands left on disk, and follows an upgrade."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from doqscan.inventory.connection import Inventory, connect_inventory
from doqscan.inventory.writing.counts import save_counts
from doqscan.inventory.writing.domains import fill_domains
from doqscan.inventory.writing.labels import relabel
from doqscan.location import Location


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
        if migrated:
            await _follow_upgrade(inventory)
        yield inventory


async def _follow_upgrade(inventory: Inventory) -> None:
    """A new release may know more QUIC libraries, and an upgrade drops the saved counts."""
    if not (due := await inventory.queries.upkeep_due(inventory.pool)):
        return
    if any([await fill_domains(inventory), await relabel(inventory), due["uncounted"]]):
        await save_counts(inventory)
