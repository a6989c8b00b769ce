"""Keeps the table that gives each stored name its registrable domain, which names an operator."""

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

from doqscan.inventory.connection import Inventory, named_queries
from doqscan.inventory.driver import Connection

if TYPE_CHECKING:
    from publicsuffixlist import PublicSuffixList


async def add_domains(connection: Connection, scan_id: int, ips: Sequence[str]) -> None:
    """Call after storing these addresses' records, in the same transaction."""
    if ips:
        await _store(connection, await named_queries().new_names(connection, scan_id=scan_id, ips=ips))


async def fill_domains(inventory: Inventory) -> bool:
    """Does the names that an upgrade found. Returns whether there were any, and so whether counts changed."""
    names = await inventory.queries.names_without_domain(inventory.pool)
    if names:
        async with inventory.pool.acquire() as connection, connection.transaction():
            await _store(connection, names)
            await named_queries().forget_all_counts(connection)
    return bool(names)


async def _store(connection: Connection, names: Sequence[str]) -> None:
    # In one order, so that two writers cannot wait for each other.
    if ordered := sorted(names):
        # A public suffix is a domain of its own.
        domains = [_public_suffixes().privatesuffix(name) or name for name in ordered]
        await named_queries().add_domains(connection, names=ordered, domains=domains)


@cache
def _public_suffixes() -> "PublicSuffixList":
    from publicsuffixlist import PublicSuffixList  # most commands meet no new name

    return PublicSuffixList()
