"""Carries repeatable work across a restart of the database."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

import asyncpg

from doqscan.inventory.connection import Inventory, explain
from doqscan.inventory.errors import InventoryError

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")

PATIENCE = 3600.0
RETRY_SECONDS = 1.0
RECOVERED_AFTER = 120.0  # work that ran this long had the database back
# The errors of a server that is away, and not of a query that is wrong.
OUTAGES = (
    InventoryError,
    ConnectionError,
    TimeoutError,
    asyncpg.InterfaceError,
    asyncpg.InternalClientError,  # as when the server's last words arrive between two queries
    asyncpg.PostgresConnectionError,
    asyncpg.OperatorInterventionError,
)


async def outlasting(
    inventory: Inventory, work: Callable[[], Awaitable[_Result]], *also: type[Exception]
) -> _Result:
    """Does the work again after each outage, and gives up when it has failed for an hour on end."""
    failing_since = None
    passing: tuple[type[Exception], ...] = (*OUTAGES, *also)
    while True:
        started = time.monotonic()
        try:
            return await work()
        except passing as error:
            now = time.monotonic()
            if failing_since is None or now - started > RECOVERED_AFTER:
                failing_since = now
                log.warning("waiting to go on: %s", explain(error, inventory.url))
            if now - failing_since > PATIENCE:
                raise
        await asyncio.sleep(RETRY_SECONDS)
