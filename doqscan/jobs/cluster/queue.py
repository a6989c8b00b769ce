"""The job queue across machines: PGQueuer, in a schema of its own in the inventory's database.

A worker takes one job at a time. PGQueuer's QueueManager takes at least two, so this uses its queries.
"""

from __future__ import annotations

import asyncio
import json
import uuid
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from datetime import timedelta
from typing import Any

import asyncpg

from blocklists.errors import DoqscanError
from doqscan.inventory.connection import Inventory

try:
    from pgqueuer import Job, Queries
    from pgqueuer.adapters.drivers.asyncpg import AsyncpgDriver
    from pgqueuer.adapters.persistence import qb
    from pgqueuer.domain.settings import DBSettings
    from pgqueuer.domain.types import QueueEntrypoint, QueueManagerId
    from pgqueuer.ports.repository import EntrypointExecutionParameter
except ImportError:
    raise DoqscanError(
        "many machines need the extra 'cluster': in doqscan's checkout, run pip install '.[cluster]'"
    ) from None

__all__ = ["Job", "Queue", "describe", "payload_of"]

SCHEMA = "queue"
HEARTBEAT_SECONDS = 2.0
PRESUMED_DEAD = timedelta(seconds=10)
ANSWER_SECONDS = 10.0


def payload_of(job: Job) -> dict[str, Any]:
    return dict(json.loads(job.payload or b"{}"))


def describe(payload: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} {value}" for key, value in sorted(payload.items()))


class Queue:
    """A call that fails with a database error can be made again: it reconnects."""

    def __init__(self, inventory: Inventory) -> None:
        self._inventory = inventory
        self._identity = QueueManagerId(uuid.uuid4())
        self._turn = asyncio.Lock()
        self._connected: tuple[asyncpg.Connection[asyncpg.Record], Queries] | None = None
        self._installed = False

    async def put(self, kind: str, payloads: Sequence[Mapping[str, Any]], delay: float = 0.0) -> None:
        """A job that is waiting or running already is not added again."""
        texts = [json.dumps(payload, sort_keys=True) for payload in payloads]
        async with self._queries() as queries:
            await queries.enqueue(
                [kind] * len(texts),
                [text.encode() for text in texts],
                [0] * len(texts),
                [timedelta(seconds=delay)] * len(texts),
                [f"{kind} {text}" for text in texts],
                on_conflict="skip",
            )

    async def take(self, kinds: Sequence[str]) -> Job | None:
        """The oldest job that is due, or whose worker has stopped beating."""
        unlimited = EntrypointExecutionParameter(concurrency_limit=0)
        entrypoints = dict.fromkeys(map(QueueEntrypoint, kinds), unlimited)
        async with self._queries() as queries:
            jobs = await queries.dequeue(1, entrypoints, self._identity, None, PRESUMED_DEAD)
        return jobs[0] if jobs else None

    async def beat(self, job: Job) -> None:
        async with self._queries() as queries:
            await queries.update_heartbeat([job.id])

    async def finish(self, job: Job, failed: bool = False) -> None:
        async with self._queries() as queries:
            await queries.log_jobs([(job, "exception" if failed else "successful", None)])

    async def give_back(self, job: Job) -> None:
        async with self._queries() as queries:
            await queries.retry_job(job, timedelta(0), None)

    def close(self) -> None:
        if self._connected:
            self._connected[0].terminate()
        self._connected = None

    @asynccontextmanager
    async def _queries(self) -> AsyncIterator[Queries]:
        async with self._turn:
            timer = asyncio.get_running_loop().call_later(ANSWER_SECONDS, self.close)
            try:
                yield await self._connect()
            except BaseException:
                self.close()
                raise
            finally:
                timer.cancel()

    async def _connect(self) -> Queries:
        if self._connected:
            return self._connected[1]
        connection = await self._inventory.connect()
        settings = DBSettings(db_schema=SCHEMA)
        queries = Queries(
            AsyncpgDriver(connection), qb.QueryBuilderEnvironment(settings), qb.QueryQueueBuilder(settings)
        )
        self._connected = connection, queries
        for name in ("json", "jsonb"):  # PGQueuer passes JSON as text
            await connection.reset_type_codec(name, schema="pg_catalog")
        if not self._installed:
            async with queries.schema_lock():
                await _make_schema(connection)
                installed = await queries.schema_is_installed()
                await (queries.upgrade() if installed else queries.install(create_schema=False))
            self._installed = True
        return queries


async def _make_schema(connection: asyncpg.Connection[asyncpg.Record]) -> None:
    """Even IF NOT EXISTS needs CREATE on the database, which a role with the least rights lacks."""
    if await connection.fetchval("SELECT true FROM pg_namespace WHERE nspname = $1", SCHEMA):
        return
    try:
        await connection.execute(f"CREATE SCHEMA {SCHEMA}")
    except asyncpg.InsufficientPrivilegeError:
        role = await connection.fetchval("SELECT quote_ident(current_user)")
        raise DoqscanError(
            f"the job queue needs a schema; as the database's owner, run: "
            f"CREATE SCHEMA {SCHEMA} AUTHORIZATION {role}"
        ) from None
