"""Lets one process at a time, on any machine, work on something."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

import asyncpg

from blocklists.errors import DoqscanError
from doqscan.background import beside
from doqscan.inventory.connection import Inventory
from doqscan.inventory.driver import DATABASE_ERRORS

RENEW_SECONDS = 1.0
ANSWER_SECONDS = 10.0
# The server ends the session of a holder that is silent for this long, as after a power cut.
EXPIRY = "20s"
# Postgres needs a moment to see that a killed holder is gone.
ATTEMPTS, ATTEMPT_SECONDS = 5, 0.2

# A shard's lease is (scan id, shard), and no scan has the id 0.
WEEKLY = (0, 1)


class Busy(DoqscanError):
    """Another process holds the lease."""


class _Lease:
    """An advisory lock on a connection of its own, taken again when that connection is lost."""

    def __init__(self, inventory: Inventory, key: tuple[int, int], busy: str) -> None:
        self._inventory, self._key, self._busy = inventory, key, busy
        self._name = f"doqscan lease {secrets.token_hex(8)}"
        self._connection: asyncpg.Connection[asyncpg.Record] | None = None

    async def take(self) -> None:
        queries = self._inventory.queries
        connection = self._connection = await self._inventory.connect()
        with self._deadline():
            await queries.start_lease_session(connection, name=self._name, expiry=EXPIRY)
            for _ in range(ATTEMPTS):
                if await queries.try_lease(connection, first=self._key[0], second=self._key[1]):
                    return
                await asyncio.sleep(ATTEMPT_SECONDS)
        raise Busy(self._busy)

    async def keep(self) -> None:
        # While the database is away nothing is sent, since the opt-outs cannot be read either.
        while True:
            await asyncio.sleep(RENEW_SECONDS)
            try:
                if self._connection is None:
                    await self.take()
                else:
                    with self._deadline():
                        await self._connection.execute("SELECT")
            except DATABASE_ERRORS:
                self.drop()

    def drop(self) -> None:
        if self._connection:
            with suppress(*DATABASE_ERRORS):
                self._connection.terminate()
        self._connection = None

    @contextmanager
    def _deadline(self) -> Iterator[None]:
        timer = asyncio.get_running_loop().call_later(ANSWER_SECONDS, self.drop)
        try:
            yield
        finally:
            timer.cancel()


@asynccontextmanager
async def leased(inventory: Inventory, key: tuple[int, int], busy: str) -> AsyncIterator[None]:
    """Raises Busy with this message if another holds the lease, or takes it while we are cut off."""
    lease = _Lease(inventory, key, busy)
    try:
        await lease.take()
        async with beside(lease.keep()):
            yield
    finally:
        lease.drop()
