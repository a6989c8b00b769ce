"""Stores the address sets that say what a scan covered."""

import asyncio
import hashlib
from collections.abc import Iterator, Mapping
from itertools import islice

from blocklists.sets import AddressSet
from blocklists.sources import union
from blocklists.spans import pack
from doqscan.inventory.connection import Inventory, named_queries
from doqscan.inventory.driver import Connection
from doqscan.inventory.held_optouts import held_optouts

RANGES_PER_PIECE = 32  # keeps a row under the size at which Postgres compresses it
PIECES_PER_STATEMENT = 2000


def digest_of(addresses: AddressSet) -> bytes:
    # Not of to_bytes(): two machines may compress one set differently.
    ends = (addresses.v4.first, addresses.v4.last, addresses.v6.first, addresses.v6.last)
    return hashlib.sha256(b"".join([len(addresses.v4).to_bytes(8), *map(pack, ends)])).digest()


async def cover(connection: Connection, scan_id: int, coverage: Mapping[int | None, AddressSet]) -> None:
    """Adds to a scan's coverage. The port None stands for every port."""
    for port, addresses in coverage.items():
        set_id = await _store(connection, addresses)
        await named_queries().add_coverage(connection, scan_id=scan_id, port=port, set_id=set_id)


async def note_scope(connection: Connection, scan_id: int, scope: AddressSet) -> None:
    """Stores what a scan aims at, whatever of it is blocked or opted out. Its first shard decides."""
    await named_queries().set_scope(connection, scan_id=scan_id, set_id=await _store(connection, scope))


async def uncover(connection: Connection, scan_id: int, addresses: AddressSet, reason: str) -> None:
    if addresses:
        set_id = await _store(connection, addresses)
        await named_queries().add_coverage_gap(connection, scan_id=scan_id, reason=reason, set_id=set_id)


async def add_scouted(connection: Connection, scan_id: int, addresses: AddressSet) -> None:
    if addresses:
        await named_queries().add_scouted(connection, scan_id=scan_id, addresses=addresses.to_bytes())


async def narrow_scouted(inventory: Inventory) -> None:
    """Gives each finished scouted scan its coverage: the addresses that got QUIC probes.

    For a census this takes too long to be part of the last batch. If a crash comes between the two, the scan
    covers nothing until the next call.
    """
    for scan_id, ports in await inventory.fetch("scouted_to_narrow"):
        async with inventory.pool.acquire() as connection, connection.transaction():
            await inventory.queries.lock_digest(connection, digest=b"scouted %d" % scan_id)
            rows = inventory.queries.take_scouted(connection, scan_id=scan_id)
            if pieces := [AddressSet.from_bytes(piece) async for (piece,) in rows]:
                await cover(connection, scan_id, dict.fromkeys(ports, await asyncio.to_thread(union, pieces)))
                await inventory.queries.revise_scan(connection, scan_id=scan_id)


async def note_optouts(connection: Connection, scan_id: int, seconds_ago: float = 0.0) -> None:
    """Copies the opt-outs that held during the scan, so that no later change to them rewrites its week."""
    await uncover(connection, scan_id, await held_optouts(connection, scan_id, seconds_ago), "optout")


async def _store(connection: Connection, addresses: AddressSet) -> int:
    queries, digest = named_queries(), digest_of(addresses)
    set_id = await queries.add_address_set(connection, digest=digest, addresses=addresses.size)
    if set_id is None:
        return int(await queries.find_address_set(connection, digest=digest))
    pieces = _pieces(addresses)
    while some := await asyncio.to_thread(lambda: list(islice(pieces, PIECES_PER_STATEMENT))):
        await queries.add_address_pieces(connection, set_id=set_id, pieces=some)
    return int(set_id)


def _pieces(addresses: AddressSet) -> Iterator[str]:
    ranges = (f"[{first},{last}]" for first, last in addresses.ranges())
    while piece := ",".join(islice(ranges, RANGES_PER_PIECE)):
        yield f"{{{piece}}}"
