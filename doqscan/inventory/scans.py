"""Files a scan in the inventory, and reads back what is needed to resume it or to recheck its finds."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from blocklists.addresses import Address
from blocklists.errors import InputError
from blocklists.sets import AddressSet
from blocklists.sources import union
from blocklists.spans import Spans, pack, unpack
from doqscan.inventory.connection import Inventory
from doqscan.inventory.weeks import in_utc, week_of
from doqscan.inventory.writing.coverage import cover, digest_of, narrow_scouted, note_optouts, note_scope
from doqscan.inventory.writing.observations import storable
from doqscan.inventory.writing.spool import load_spooled
from scanner.quic import DOQ_PORTS
from scanner.targets.arrays import as_set
from verifier.text import is_hostname

MAX_ID = 2**63 - 1


@dataclass(frozen=True)
class StoredShard:
    settings: dict[str, Any]
    targets: AddressSet
    only: Mapping[int, AddressSet] | None
    position: dict[str, Any] | None
    counters: dict[str, Any]
    state: str
    # A port and addresses: the responders with no record, or with one that says nothing about the host.
    waiting: list[tuple[int, AddressSet]]

    @property
    def unverified(self) -> Iterator[tuple[Address, int]]:
        """They may be millions."""
        return ((ip, port) for port, addresses in self.waiting for ip in addresses.addresses())


async def create_scan(
    inventory: Inventory,
    *,
    vantage: str,
    started: date,
    settings: Mapping[str, Any],
    seed: int | None,
    targets: AddressSet,
    only: Mapping[int, AddressSet] | None = None,
    coverage: Mapping[int, AddressSet],
    probes: Iterable[str],
    shards: int = 1,
    joining: int | None = None,
    partial: bool = False,
    scout_port: int | None = None,
    designated: Mapping[int, AddressSet] | None = None,
    scope: AddressSet | None = None,
) -> int:
    """Returns the id of a new scan, or of the unfinished sharded scan that this one is a shard of.

    The shard `joining` also finds a scan that lacks it across the end of a week, up to a day away.
    A scan with a `scout_port` is narrowed at its end to what `Recorder.cover` was given. It also covers the
    `designated` endpoints, which it verifies without a probe. Those of its first shard hold for all.
    The `scope` is the part of the targets that the allowlists leave, by default all of them.
    """
    queries, probes = inventory.queries, sorted(map(str, probes))
    pinned: dict[int | None, AddressSet] = {None: targets}
    if only is not None:
        pinned.update({port: only.get(port, AddressSet()) for port in sorted({*coverage, *only})}.items())
    sets = [(port, digest_of(addresses).hex()) for port, addresses in pinned.items()]
    identity = [seed, shards, sets, sorted(coverage), probes, partial, *([scout_port] if scout_port else [])]

    def digest_in(days: int) -> bytes:
        return hashlib.sha256(
            json.dumps([str(week_of(started + timedelta(days))), *identity]).encode()
        ).digest()

    digest = digest_in(0)
    async with inventory.pool.acquire() as connection, connection.transaction():
        await queries.lock_digest(connection, digest=json.dumps(identity).encode())
        scan_id = await queries.find_joinable_scan(
            connection,
            digest=digest,
            nearby=[digest_in(-1), digest_in(1)],
            started=in_utc(started),
            shard=joining,
        )
        if scan_id is None:
            scan_id = await queries.add_scan(
                connection,
                kind="scan",
                started=in_utc(started),
                vantage=storable(vantage),
                settings=storable(dict(settings)),
                seed=seed,
                probes=probes,
                shards=shards,
                partial=partial,
                digest=digest,
                state="pending",
            )
            for port, addresses in pinned.items():
                await queries.add_scan_targets(
                    connection, scan_id=scan_id, port=port, addresses=addresses.to_bytes()
                )
            await cover(connection, scan_id, dict((designated or {}).items()))
            if not partial:
                await note_scope(connection, scan_id, targets if scope is None else scope)
            if scout_port:
                await queries.begin_scouted(connection, scan_id=scan_id, addresses=AddressSet().to_bytes())
        await cover(connection, scan_id, dict(coverage.items()))
        await note_optouts(connection, scan_id)
        await queries.revise_scan(connection, scan_id=scan_id)
    return int(scan_id)


async def load_shard(inventory: Inventory, scan_id: int, shard: int = 0) -> StoredShard:
    await load_spooled(inventory)
    await narrow_scouted(inventory)
    row = None
    if 0 < scan_id <= MAX_ID:
        row = await inventory.queries.stored_shard(inventory.pool, scan_id=scan_id, shard=shard)
    if row is None:
        raise InputError(f"the inventory has no scan {scan_id} with a shard {shard}; see `doqscan status`")
    unverified = await inventory.fetch("unverified_responders", scan_id=scan_id, shard=shard)
    waiting = [(port, as_set(Spans.merged(*[unpack(ips, version)] * 2))) for port, version, ips in unverified]
    targets, only = await stored_targets(inventory, scan_id)
    return StoredShard(targets=targets, only=only, waiting=waiting, **row)


async def stored_targets(
    inventory: Inventory, scan_id: int
) -> tuple[AddressSet, dict[int, AddressSet] | None]:
    """The `targets` and `only` of the scan's settings."""
    pinned = await inventory.fetch("stored_targets", scan_id=scan_id)
    sets = {port: AddressSet.from_bytes(data) for port, data in pinned}
    return sets.pop(None), sets or None


async def scouted_so_far(inventory: Inventory, scan_id: int) -> AddressSet:
    pieces = await inventory.fetch("scouted_so_far", scan_id=scan_id)
    return union([AddressSet.from_bytes(piece) for (piece,) in pieces])


def span_of(addresses: AddressSet | None) -> dict[str, Address]:
    """The `first` and `last` of the addresses, or of all, in Postgres's order, to narrow a query with."""
    if not addresses:
        return {"first": IPv4Address(0), "last": IPv6Address(2**128 - 1)}
    families = [
        (kind, spans)
        for kind, spans in ((IPv4Address, addresses.v4), (IPv6Address, addresses.v6))
        if len(spans)
    ]
    (low, lowest), (high, highest) = families[0], families[-1]
    return {"first": low(pack(lowest.first[:1])), "last": high(pack(highest.last[-1:]))}


async def known_endpoints(inventory: Inventory) -> dict[int, AddressSet]:
    """Every endpoint ever verified. An address imported without a port is known on all the DoQ ports."""
    known: dict[int, AddressSet] = {}
    for port, ips in await inventory.fetch("ever_verified"):
        addresses = AddressSet.from_ranges((ip, ip) for ip in ips)
        for each in DOQ_PORTS if port is None else [port]:
            known[each] = known.get(each, AddressSet()) | addresses
    return dict(sorted(known.items()))


async def remembered_names(
    inventory: Inventory, near: AddressSet | None = None
) -> dict[tuple[Address, int | None], str]:
    """By address and port. A name that was imported without a port takes the place of older ones."""
    ports: dict[Address, dict[int | None, str]] = {}
    for ip, port, name in await inventory.fetch("remembered_names", **span_of(near)):
        if is_hostname(name := name.removesuffix(".")):  # an imported record may hold any text
            ports[ip] = {None: name} if port is None else ports.get(ip, {}) | {port: name}
    return {(ip, port): name for ip, names in ports.items() for port, name in names.items()}
