"""Stores batches in the background and in order, and keeps them on disk while the database is away."""

from __future__ import annotations

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import Protocol

from doqscan.inventory.connection import Inventory, explain
from doqscan.inventory.driver import DATABASE_ERRORS, Connection
from doqscan.inventory.errors import InventoryError
from doqscan.inventory.writing.spool import Spool, Spoolable

log = logging.getLogger(__name__)

BATCH_SECONDS = 0.5
STORE_SECONDS = 60.0  # a server that vanishes sends no error
SLOW_SECONDS = 2.0  # after this long, a batch goes to disk as well
PATIENCE = 60.0
PATIENCE_WHEN_STOPPED = 3.0


class Storable(Spoolable, Protocol):
    async def store(self, connection: Connection) -> None:
        """All or nothing. A second time changes nothing."""


class Outbox:
    """Calls `collect` twice a second for what has come in. `what` names that in messages."""

    def __init__(
        self, inventory: Inventory, spool: Spool, collect: Callable[[], Storable | None], what: str
    ) -> None:
        self._inventory, self._spool, self._collect, self._what = inventory, spool, collect, what
        self._waiting: deque[Storable] = deque()
        self._on_disk = 0  # so many of the waiting batches, from the first, are in the spool too
        self._connection: Connection | None = None
        self._closing = asyncio.Event()
        self._trouble: str | None = None
        self._disk_trouble: str | None = None
        self._stored = 0
        self._writer = asyncio.create_task(self._write())

    @property
    def closed(self) -> bool:
        return self._closing.is_set()

    async def close(self, finished: bool, patience: float = PATIENCE) -> None:
        """Stores the rest, unless the database takes nothing for `patience` seconds.

        What is left stays on disk for a later command. That is an InventoryError if the work is `finished`,
        and if it was stopped, a warning after a short wait.
        """
        self._seal()
        self._closing.set()
        try:
            await self._drain(patience if finished else PATIENCE_WHEN_STOPPED)
        finally:
            # No waiting here, since a second Ctrl-C must not get between the results and the disk.
            self._writer.cancel()
            self._disconnect()
            self._keep_on_disk()
            self._spool.close()
        if self._waiting and finished:
            raise InventoryError(self._whereabouts())
        if self._waiting:
            log.warning("%s", self._whereabouts())

    async def _drain(self, patience: float) -> None:
        stored = None
        while not self._writer.done() and stored != self._stored:
            stored = self._stored
            await asyncio.wait([self._writer], timeout=patience)
        if self._writer.done():
            self._writer.result()

    def _whereabouts(self) -> str:
        cause = f"the inventory did not take all {self._what} ({self._trouble or 'no answer in time'})"
        if self._disk_trouble:
            return f"{cause}, nor did the disk ({self._disk_trouble}); they must be taken again"
        return f"{cause}; they are in {self._spool.path}, and the next command that reaches it stores them"

    def _seal(self) -> None:
        if not self.closed and (batch := self._collect()) is not None:
            self._waiting.append(batch)

    async def _write(self) -> None:
        while self._waiting or not self.closed:
            with suppress(TimeoutError):
                async with asyncio.timeout(BATCH_SECONDS):
                    await self._closing.wait()
            self._seal()
            try:
                while self._waiting:
                    await self._store_oldest()
            except DATABASE_ERRORS as error:
                self._disconnect()
                self._keep_on_disk()
                earlier, self._trouble = self._trouble, explain(error, self._inventory.url)
                if not earlier:
                    log.warning("cannot store %s, and will keep trying: %s", self._what, self._trouble)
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
            log.info("the inventory is taking %s again", self._what)
            self._trouble = None

    def _keep_on_disk(self) -> None:
        self._seal()
        if self._on_disk == len(self._waiting):
            return
        try:
            self._spool.append(islice(self._waiting, self._on_disk, None))
        except OSError as error:
            if not self._disk_trouble:
                log.warning(
                    "cannot write %s, so %s wait in memory: %s", self._spool.path, self._what, error.strerror
                )
            self._disk_trouble = error.strerror
        else:
            self._on_disk, self._disk_trouble = len(self._waiting), None

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.terminate()
        self._connection = None
