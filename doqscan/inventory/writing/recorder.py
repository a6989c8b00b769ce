"""Stores a shard's results in the background as they arrive, and loses none when the database is away."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import lru_cache
from types import TracebackType
from typing import Any, Literal, Protocol, Self

from blocklists.addresses import Address
from blocklists.errors import InputError
from blocklists.sets import AddressSet
from doqscan.inventory.connection import Inventory
from doqscan.inventory.writing.batch import Batch
from doqscan.inventory.writing.counts import save_counts
from doqscan.inventory.writing.coverage import narrow_scouted
from doqscan.inventory.writing.observations import storable
from doqscan.inventory.writing.outbox import PATIENCE, Outbox
from doqscan.inventory.writing.spool import Spool


class Sighting(Protocol):
    @property
    def ip(self) -> Address: ...
    @property
    def port(self) -> int: ...
    @property
    def time(self) -> datetime | float: ...


class Responder(Sighting, Protocol):
    @property
    def probe(self) -> str: ...
    @property
    def reply(self) -> str: ...
    @property
    def versions(self) -> Sequence[str]: ...


class Recorder:
    """Writes for one shard, and marks it running. Leaving the block without `finish` marks it stopped.

    `patience` is how long `finish` waits for a database that stores nothing.
    """

    def __init__(
        self,
        inventory: Inventory,
        scan_id: int,
        shard: int = 0,
        *,
        vantage: str | None = None,
        patience: float = PATIENCE,
    ) -> None:
        self._inventory = inventory
        self._scan_id, self._shard, self._vantage, self._patience = scan_id, shard, vantage, patience
        self._uncovered = AddressSet()

    async def __aenter__(self) -> Self:
        queries, scan_id, shard = self._inventory.queries, self._scan_id, self._shard
        async with self._inventory.pool.acquire() as connection, connection.transaction():
            row = await queries.start_shard(connection, scan_id=scan_id, shard=shard, vantage=self._vantage)
            if row is None:
                raise InputError(f"the inventory has no scan {scan_id} with a shard {shard}")
            await queries.revise_scan(connection, scan_id=scan_id)
        self._open = Batch(scan_id, shard, row["attempt"])
        spool = Spool(self._inventory.spool_dir, row["token"], shard, row["attempt"])
        self._outbox = Outbox(self._inventory, spool, self._collect, "results")
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        await self.finish("failed" if isinstance(error, Exception) else "interrupted")

    def add_responders(self, responders: Iterable[Responder]) -> None:
        scan_id, shard = self._scan_id, self._shard
        self._open.responders += [
            (scan_id, shard, r.ip, r.port, r.probe, r.reply, r.versions, _moment(r.time)) for r in responders
        ]
        self._open.pack_if_large()

    def add_records(self, records: Iterable[Mapping[str, Any]]) -> None:
        self._open.records += map(dict, records)

    def add_alike(self, record: Mapping[str, Any], responders: Sequence[Sighting]) -> None:
        """Gives each responder this record, with its own address, port and time. Cheap for thousands."""
        template = dict(record) | dict.fromkeys(("ip", "port", "time"))
        if not self._open.alike or self._open.alike[-1][0] != template:  # a crowd's may come one by one
            self._open.alike.append((storable(template), [], [], []))
        _, ips, ports, times = self._open.alike[-1]
        ips += [str(each.ip) for each in responders]
        ports += [each.port for each in responders]
        times += [_second(int(_moment(each.time).timestamp())) for each in responders]
        self._open.pack_if_large()

    def cover(self, addresses: AddressSet) -> None:
        """Adds to what a scouted scan has sent its QUIC probes to."""
        if addresses:
            self._open.covered |= addresses

    def checkpoint(self, position: Mapping[str, Any], counters: Mapping[str, Any]) -> None:
        """Is stored with or after all that was added before it."""
        self._open.position, self._open.counters = dict(position), dict(counters)

    def uncover(self, addresses: AddressSet) -> None:
        """Takes addresses out of the scan's coverage. Only those that are new are stored."""
        if addresses != self._uncovered and (new := addresses - self._uncovered):
            self._open.uncovered |= new
            self._uncovered |= new

    async def finish(self, state: Literal["finished", "interrupted", "failed"]) -> None:
        """Stores the rest, once; see `Outbox.close`."""
        if self._outbox.closed:
            return
        self._open.state, self._open.ended = state, time.time()
        await self._outbox.close(state == "finished", self._patience)
        if state == "finished":
            await narrow_scouted(self._inventory)
            await save_counts(self._inventory, self._scan_id)

    def _collect(self) -> Batch | None:
        full, self._open = self._open, Batch(self._scan_id, self._shard, self._open.attempt)
        return full or None


def _moment(when: datetime | float) -> datetime:
    return when if isinstance(when, datetime) else datetime.fromtimestamp(when, UTC)


@lru_cache(maxsize=16)
def _second(timestamp: int) -> str:
    return f"{_moment(timestamp):%Y-%m-%dT%H:%M:%SZ}"
