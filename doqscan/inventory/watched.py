"""Exclusions that live in the inventory, as sources for a gate."""

from __future__ import annotations

import asyncio
from contextlib import AsyncExitStack, suppress
from typing import TYPE_CHECKING, Any

from blocklists.sets import AddressSet
from doqscan.inventory.errors import InventoryError
from doqscan.location import Location

if TYPE_CHECKING:
    from doqscan.inventory.connection import Inventory
    from doqscan.inventory.driver import Connection

ANSWER_SECONDS = 10.0  # a server that vanishes sends no error; the gate has paused long before


class Register:
    """The opt-outs in force. It creates no inventory, and notices one that appears."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self._addresses = AddressSet()
        self._stamp: object = None
        self._found = False
        self._forget_connection()

    def _forget_connection(self) -> None:
        self._runner: asyncio.Runner | None = None
        self._opened: tuple[AsyncExitStack, Inventory] | None = None
        self._connection: Connection | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_runner": None, "_opened": None, "_connection": None}

    def load(self) -> AddressSet:
        if not self.location.exists():
            if self._found:
                raise InventoryError(f"the inventory in {self.location.home} has vanished, with its opt-outs")
            return self._addresses
        self._runner = self._runner or asyncio.Runner()
        self._runner.run(self._renew())
        return self._addresses

    def close(self) -> None:
        if self._runner:
            with self._runner:
                self._runner.run(self._leave())
        self._forget_connection()

    async def read(self, inventory: Inventory, connection: Connection) -> None:
        from doqscan.inventory.held_optouts import held_optouts

        stamp = await inventory.queries.optouts_stamp(connection)
        if stamp != self._stamp:
            self._addresses, self._stamp = await held_optouts(connection), stamp

    async def _renew(self) -> None:
        # Imported late: a sender with no inventory should not pay for asyncpg.
        from doqscan.inventory.connection import explain
        from doqscan.inventory.database import open_inventory
        from doqscan.inventory.driver import DATABASE_ERRORS
        from doqscan.inventory.migrations import applied_migrations, migrate

        if self._opened is None:
            stack = AsyncExitStack()
            opening = open_inventory(self.location, create=False, migrated=False)
            self._opened = stack, await stack.enter_async_context(opening)
        inventory = self._opened[1]
        new = self._connection is None
        connection = self._connection = self._connection or await inventory.pool.acquire()
        timer = asyncio.get_running_loop().call_later(ANSWER_SECONDS, self._disconnect)
        try:
            if new or not self._found:
                await migrate(connection, up_to=0)  # applies nothing, and refuses a newer schema
                self._found = self._found or bool(await applied_migrations(connection))
            if self._found:
                await self.read(inventory, connection)
        except DATABASE_ERRORS as error:
            self._disconnect()
            raise InventoryError(f"cannot read the opt-outs: {explain(error, inventory.url)}") from None
        finally:
            timer.cancel()

    def _disconnect(self) -> None:
        from doqscan.inventory.driver import DATABASE_ERRORS

        if self._connection:
            with suppress(*DATABASE_ERRORS):  # the pool has taken a broken connection back already
                self._connection.terminate()
        self._connection = None

    async def _leave(self) -> None:
        self._disconnect()
        if self._opened:
            await self._opened[0].aclose()
