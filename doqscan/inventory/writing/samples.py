"""Stores a campaign's samples as they are taken, and loses none when the database is away."""

import json
import logging
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self
from uuid import UUID

from doqscan.inventory.connection import Inventory, named_queries
from doqscan.inventory.driver import Connection
from doqscan.inventory.writing.outbox import PATIENCE, Outbox
from doqscan.inventory.writing.spool import Spool, load_left_behind, token_of, whole_lines

log = logging.getLogger(__name__)

# Each has a folder of this name in the spool, and a query add_NAME.
TABLES = ("samples", "page_loads")


class _Samples(NamedTuple):
    table: str
    campaign_id: int
    samples: list[Mapping[str, Any]]

    def to_line(self) -> bytes:
        return json.dumps(self.samples).encode() + b"\n"

    async def store(self, connection: Connection) -> None:
        add = getattr(named_queries(), f"add_{self.table}")
        await add(connection, campaign_id=self.campaign_id, samples=self.samples)


class SampleWriter:
    """Leaving the block stores the rest; see `Outbox.close`."""

    def __init__(
        self,
        inventory: Inventory,
        campaign_id: int,
        token: UUID,
        patience: float = PATIENCE,
        table: str = "samples",
    ) -> None:
        self._inventory, self._token, self._patience = inventory, token, patience
        self._open = _Samples(table, campaign_id, [])

    def add(self, samples: Iterable[Mapping[str, Any]]) -> None:
        """Takes the JSON of one connection's samples, which are stored together. Never blocks."""
        self._open.samples.extend(samples)

    async def __aenter__(self) -> Self:
        await load_spooled_samples(self._inventory)
        spool = Spool(self._inventory.spool_dir / self._open.table, self._token, 0, secrets.randbits(63))
        self._outbox = Outbox(self._inventory, spool, self._collect, "samples")
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await self._outbox.close(kind is None, self._patience)

    def _collect(self) -> _Samples | None:
        full, self._open = self._open, self._open._replace(samples=[])
        return full if full.samples else None


async def load_spooled_samples(inventory: Inventory) -> None:
    """Stores what an ended process left on disk for this inventory."""
    for table in TABLES:
        await load_left_behind(inventory, inventory.spool_dir / table, _load)


async def _load(inventory: Inventory, path: Path, file: BinaryIO) -> None:
    async with inventory.pool.acquire() as connection:
        campaign_id = await inventory.queries.campaign_with_token(connection, token=token_of(path))
        if campaign_id is None:
            return
        samples = [sample for line in whole_lines(file) for sample in json.loads(line)]
        await _Samples(path.parent.name, campaign_id, samples).store(connection)
    path.unlink()
    log.info("stored %d samples of campaign %d that were waiting on disk", len(samples), campaign_id)
