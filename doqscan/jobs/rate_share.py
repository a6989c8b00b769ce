"""Divides one rate among the workers that hold shards of a scan."""

import asyncio
from collections import deque
from collections.abc import Callable

from doqscan.inventory.connection import Inventory
from doqscan.inventory.driver import DATABASE_ERRORS

LOOK_SECONDS = 0.5
# A share falls at once, and rises only after this many looks: after a restart of the database the
# others need a moment to take their leases again.
MEMORY = 8
# A newcomer starts once the others have had the time to see it and slow down.
LOOKS_BEFORE_START = 3


class RateShare:
    """Tells `apply` this worker's part of the rate, from 0 to 1."""

    def __init__(self, inventory: Inventory, scan_id: int, apply: Callable[[float], None]) -> None:
        self._inventory, self._scan_id, self._apply = inventory, scan_id, apply
        self._workers: deque[int] = deque([1], maxlen=MEMORY)

    async def join(self) -> None:
        """Call it with the shard's lease held, before the first packet."""
        for _ in range(LOOKS_BEFORE_START):
            await self._look()

    async def follow(self) -> None:
        while True:
            await self._look()

    async def _look(self) -> None:
        await asyncio.sleep(LOOK_SECONDS)
        before = max(self._workers)
        try:
            async with asyncio.timeout(10):
                held = await self._inventory.queries.shards_in_hand(
                    self._inventory.pool, scan_id=self._scan_id
                )
            self._workers.append(max(held, 1))
        except DATABASE_ERRORS:
            self._workers.append(before)
        if max(self._workers) != before:
            self._apply(1 / max(self._workers))
