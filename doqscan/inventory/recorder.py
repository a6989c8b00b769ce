"""Stores a shard's results in the background as they arrive, and loses none when the database is away."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import islice
from types import TracebackType
from typing import Any, Literal, Protocol, Self

import asyncpg

from blocklists.addresses import Address
from blocklists.errors import InputError
from blocklists.sets import AddressSet
from doqscan.inventory.batch import Batch
from doqscan.inventory.counts import save_counts
from doqscan.inventory.database import DATABASE_ERRORS, Inventory, InventoryError, explain
from doqscan.inventory.spool import Spool

log = logging.getLogger(__name__)

BATCH_SECONDS = 0.5
STORE_SECONDS = 60.0  # a server that vanishes sends no error
SLOW_SECONDS = 2.0  # after this long, a batch goes to disk as well
PATIENCE = 60.0
PATIENCE_WHEN_STOPPED = 3.0


class Responder(Protocol):
    @property
    def ip(self) -> Address: ...
    @property
    def port(self) -> int: ...
    @property
    def probe(self) -> str: ...
    @property
    def reply(self) -> str: ...
    @property
    def versions(self) -> Sequence[str]: ...
    @property
    def time(self) -> datetime | float: ...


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
        self._waiting: deque[Batch] = deque()
        self._on_disk = 0  # so many of the waiting batches, from the first, are in the spool too
        self._connection: asyncpg.Connection[asyncpg.Record] | None = None
        self._finishing = asyncio.Event()
        self._trouble: str | None = None
        self._disk_trouble: str | None = None
        self._stored = 0

    async def __aenter__(self) -> Self:
        queries, scan_id, shard = self._inventory.queries, self._scan_id, self._shard
        async with self._inventory.pool.acquire() as connection, connection.transaction():
            row = await queries.start_shard(connection, scan_id=scan_id, shard=shard, vantage=self._vantage)
            if row is None:
                raise InputError(f"the inventory has no scan {scan_id} with a shard {shard}")
            await queries.revise_scan(connection, scan_id=scan_id)
        self._open = Batch(scan_id, shard, row["attempt"])
        self._spool = Spool(self._inventory.spool_dir, row["token"], shard, row["attempt"])
        self._writer = asyncio.create_task(self._write())
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if not self._finishing.is_set():
            await self.finish("failed" if isinstance(error, Exception) else "interrupted")

    def add_responders(self, responders: Iterable[Responder]) -> None:
        scan_id, shard = self._scan_id, self._shard
        self._open.responders += [
            (scan_id, shard, r.ip, r.port, r.probe, r.reply, r.versions, _moment(r.time)) for r in responders
        ]

    def add_records(self, records: Iterable[Mapping[str, Any]]) -> None:
        self._open.records += map(dict, records)

    def checkpoint(self, position: Mapping[str, Any], counters: Mapping[str, Any]) -> None:
        """Is stored with or after all that was added before it."""
        self._open.position, self._open.counters = dict(position), dict(counters)

    def uncover(self, addresses: AddressSet) -> None:
        """Takes addresses out of the scan's coverage. Only those that are new are stored."""
        if addresses != self._uncovered and (new := addresses - self._uncovered):
            self._open.uncovered |= new
            self._uncovered |= new

    async def finish(self, state: Literal["finished", "interrupted", "failed"]) -> None:
        """Stores the rest. What the database does not take stays on disk, and a later command loads it.

        That is an InventoryError for a finished shard, and a warning for one that was stopped.
        """
        if self._finishing.is_set():
            return
        self._open.state, self._open.ended = state, time.time()
        self._seal()
        self._finishing.set()
        try:
            await self._drain(self._patience if state == "finished" else PATIENCE_WHEN_STOPPED)
        finally:
            # No waiting here, since a second Ctrl-C must not get between the results and the disk.
            self._writer.cancel()
            self._disconnect()
            self._keep_on_disk()
            self._spool.close()
        if self._waiting and state == "finished":
            raise InventoryError(self._whereabouts())
        if self._waiting:
            log.warning("%s", self._whereabouts())
        elif state == "finished":
            await save_counts(self._inventory)

    async def _drain(self, patience: float) -> None:
        stored = None
        while not self._writer.done() and stored != self._stored:
            stored = self._stored
            await asyncio.wait([self._writer], timeout=patience)
        if self._writer.done():
            self._writer.result()

    def _whereabouts(self) -> str:
        cause = f"the inventory did not take all results ({self._trouble or 'no answer in time'})"
        if self._disk_trouble:
            return (
                f"{cause}, nor did the disk ({self._disk_trouble}); resume scan {self._scan_id} to redo them"
            )
        return f"{cause}; they are in {self._spool.path}, and the next command that reaches it stores them"

    def _seal(self) -> None:
        if self._open:
            self._waiting.append(self._open)
            self._open = Batch(self._scan_id, self._shard, self._open.attempt)

    async def _write(self) -> None:
        while self._waiting or not self._finishing.is_set():
            if not self._finishing.is_set():
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._finishing.wait(), BATCH_SECONDS)
                self._seal()
            try:
                while self._waiting:
                    await self._store_oldest()
            except DATABASE_ERRORS as error:
                self._disconnect()
                self._keep_on_disk()
                if not self._trouble:
                    log.warning("cannot store results, and will keep trying: %s", self._explain(error))
                self._trouble = self._explain(error)
                await asyncio.sleep(BATCH_SECONDS)
            else:
                self._spool.discard()

    async def _store_oldest(self) -> None:
        self._connection = self._connection or await self._inventory.connect()
        loop = asyncio.get_running_loop()
        # Cutting the connection ends the attempt at once. Cancelling it would wait for a rollback.
        timers = [
            loop.call_later(SLOW_SECONDS, self._keep_on_disk),
            loop.call_later(STORE_SECONDS, self._disconnect),
        ]
        try:
            await self._waiting[0].store(self._connection)
        finally:
            for timer in timers:
                timer.cancel()
        self._waiting.popleft()
        self._on_disk = max(self._on_disk - 1, 0)
        self._stored += 1
        if self._trouble:
            log.info("the inventory is taking results again")
            self._trouble = None

    def _keep_on_disk(self) -> None:
        if not self._finishing.is_set():
            self._seal()
        if self._on_disk == len(self._waiting):
            return
        try:
            self._spool.append(islice(self._waiting, self._on_disk, None))
        except OSError as error:
            if not self._disk_trouble:
                log.warning(
                    "cannot write %s, so results wait in memory: %s", self._spool.path, error.strerror
                )
            self._disk_trouble = error.strerror
        else:
            self._on_disk, self._disk_trouble = len(self._waiting), None

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.terminate()
        self._connection = None

    def _explain(self, error: BaseException) -> str:
        return explain(error, self._inventory.url)


def _moment(when: datetime | float) -> datetime:
    return when if isinstance(when, datetime) else datetime.fromtimestamp(when, UTC)
