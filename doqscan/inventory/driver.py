"""The type of a connection, and the errors that using one can raise."""

from typing import TYPE_CHECKING, TypeAlias

import asyncpg

from doqscan.inventory.errors import InventoryError

if TYPE_CHECKING:
    from asyncpg.pool import PoolConnectionProxy

Connection: TypeAlias = "asyncpg.Connection[asyncpg.Record] | PoolConnectionProxy[asyncpg.Record]"

DRIVER_ERRORS = (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)
# All that a query can raise when the server is in trouble. OSError includes timeouts.
DATABASE_ERRORS = (*DRIVER_ERRORS, OSError, InventoryError)
