"""Keeps the table that names the QUIC library behind each stored fingerprint."""

from collections.abc import Iterable

from doqscan.inventory.connection import Inventory, named_queries
from doqscan.inventory.driver import Connection
from verifier.fingerprints.libraries import library_of


async def add_labels(connection: Connection, fingerprints: Iterable[str]) -> None:
    # In one order, so that two writers cannot wait for each other.
    if ordered := sorted(set(fingerprints)):
        libraries = [library_of(each) for each in ordered]
        await named_queries().add_labels(connection, fingerprints=ordered, libraries=libraries)


async def relabel(inventory: Inventory) -> bool:
    """Applies this program's signatures to what is stored. Returns whether that changed a label."""
    stored = await inventory.fetch("stored_labels")
    changed = {each: new for each, old in stored if (new := library_of(each)) != old}
    if changed:
        await inventory.queries.change_labels(
            inventory.pool, fingerprints=list(changed), libraries=list(changed.values())
        )
    return bool(changed)
