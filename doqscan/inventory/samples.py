"""Stores a campaign's samples in the background, and keeps them on disk while the database is away."""

from __future__ import annotations

import asyncio
import fcntl
import json
import logging
import secrets
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Self
from uuid import UUID

import asyncpg

from doqscan.inventory.database import DATABASE_ERRORS, Inventory, InventoryError, explain
from doqscan.inventory.spool import Spool

log = logging.getLogger(__name__)

BATCH_SECONDS = 0.5
STORE_SECONDS = 10.0  # a server that vanishes sends no error
PATIENCE = 60.0
PATIENCE_WHEN_STOPPED = 3.0
_FOLDER = "samples"


class _Connection(NamedTuple):
    """The samples of one connection, which are stored together or not at all."""

    samples: list[Mapping[str, Any]]

    def to_line(self) -> bytes:
        return json.dumps(self.samples).encode() + b"\n"


class SampleWriter:
    """Leaving the block stores the rest. What the database does not take stays on disk.

    That is an InventoryError after a block that ended well, and otherwise a warning.
    """

    def __init__(
        self, inventory: Inventory, campaign_id: int, token: UUID, patience: float = PATIENCE
    ) -> None:
        self._inventory, self._campaign_id, self._patience = inventory, campaign_id, patience
        self._spool = Spool(inventory.spool_dir / _FOLDER, token, 0, secrets.randbits(63))
        self._waiting: list[_Connection] = []
        self._on_disk = 0  # so many of those waiting, from the first, are in the spool too
        self._connection: asyncpg.Connection[asyncpg.Record] | None = None
        self._finishing = asyncio.Event()
        self._trouble: str | None = None
        self._disk_trouble: str | None = None

    def add(self, samples: Iterable[Mapping[str, Any]]) -> None:
        """Takes the JSON of one connection's samples. Never blocks."""
        self._waiting.append(_Connection(list(samples)))

    async def __aenter__(self) -> Self:
        await load_spooled_samples(self._inventory)
        self._writer = asyncio.create_task(self._write())
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._finishing.set()
        try:
            await asyncio.wait([self._writer], timeout=PATIENCE_WHEN_STOPPED if kind else self._patience)
        finally:
            # No waiting here, since a second Ctrl-C must not get between the samples and the disk.
            self._writer.cancel()
            self._disconnect()
            self._keep_on_disk()
            self._spool.close()
        if self._writer.done() and not self._writer.cancelled():
            self._writer.result()
        if self._waiting and not kind:
            raise InventoryError(self._whereabouts())
        if self._waiting:
            log.warning("%s", self._whereabouts())

    async def _write(self) -> None:
        while self._waiting or not self._finishing.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(self._finishing.wait(), BATCH_SECONDS)
            try:
                if self._waiting:
                    await self._store(len(self._waiting))
            except DATABASE_ERRORS as error:
                self._disconnect()
                self._keep_on_disk()
                trouble, self._trouble = self._trouble, explain(error, self._inventory.url)
                if not trouble:
                    log.warning("cannot store samples, and will keep trying: %s", self._trouble)
                await asyncio.sleep(BATCH_SECONDS)

    async def _store(self, count: int) -> None:
        connection = self._connection = self._connection or await self._inventory.connect()
        samples = [sample for each in self._waiting[:count] for sample in each.samples]
        timer = asyncio.get_running_loop().call_later(STORE_SECONDS, self._disconnect)
        try:
            await self._inventory.queries.add_samples(
                connection, campaign_id=self._campaign_id, samples=samples
            )
        finally:
            timer.cancel()
        del self._waiting[:count]
        self._spool.discard()
        self._on_disk = 0
        if self._trouble:
            log.info("the inventory is taking samples again")
            self._trouble = None

    def _keep_on_disk(self) -> None:
        try:
            if unsaved := self._waiting[self._on_disk :]:
                self._spool.append(unsaved)
        except OSError as error:
            self._disk_trouble = error.strerror
        else:
            self._on_disk, self._disk_trouble = len(self._waiting), None

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.terminate()
        self._connection = None

    def _whereabouts(self) -> str:
        cause = f"the inventory did not take all samples ({self._trouble or 'no answer in time'})"
        if self._disk_trouble:
            return f"{cause}, nor did the disk ({self._disk_trouble})"
        return f"{cause}; they are in {self._spool.path}, and the next command that reaches it stores them"


async def load_spooled_samples(inventory: Inventory) -> None:
    """Stores what an ended process left on disk for this inventory."""
    queries, pool = inventory.queries, inventory.pool
    for path in sorted((inventory.spool_dir / _FOLDER).glob("*.jsonl")):
        try:
            with path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                campaign_id = await queries.campaign_with_token(pool, token=UUID(path.name.partition(".")[0]))
                if campaign_id is None:
                    continue
                samples = [sample for line in file if line.endswith(b"\n") for sample in json.loads(line)]
                await queries.add_samples(pool, campaign_id=campaign_id, samples=samples)
                path.unlink()
            log.info("stored %d samples of campaign %d that were waiting on disk", len(samples), campaign_id)
        except (BlockingIOError, FileNotFoundError):
            continue  # its writer is alive, or another command is loading it
        except (*DATABASE_ERRORS, ValueError, TypeError) as error:
            log.warning("cannot load the samples in %s: %s", path, explain(error, inventory.url))
