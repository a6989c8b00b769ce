"""Watches how late the event loop runs, and keeps it idle enough to be on time."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from time import monotonic, thread_time

TICK = 0.001
# A measurement starts beside others only this long after the last, and if the loop was idle enough since.
GAP = 0.03
MAX_LOAD = 0.2


class Loop:
    """The running event loop, as the measurements share it."""

    def __init__(self) -> None:
        # A packet is noticed in one turn of the loop and read in the next, so two ticks can lie in between.
        self._ticks: deque[tuple[float, float]] = deque(maxlen=2)  # when each was due, and when it ran
        self._due = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._running = 0
        self._entrance = asyncio.Lock()
        self._idle = asyncio.Event()
        self._last_start = (0.0, 0.0)

    def lag(self, since: float) -> float:
        """For a task that began to wait at `since` and has just woken: how long the loop kept it waiting."""
        spans = [*self._ticks, (self._due, monotonic())]
        return max(0.0, *(ran - max(due, since) for due, ran in spans))

    @asynccontextmanager
    async def admitted(self) -> AsyncIterator[None]:
        """Waits for room for one more measurement, before its clock runs."""
        async with self._entrance:
            while self._running and (pause := self._pause()) > 0:
                self._idle.clear()
                timer = asyncio.get_running_loop().call_later(pause, self._idle.set)
                try:
                    await self._idle.wait()
                finally:
                    timer.cancel()
            self._last_start = monotonic(), thread_time()
            self._running += 1
        if self._timer is None:
            self._arm()
        try:
            yield
        finally:
            self._running -= 1
            if not self._running and self._timer:
                self._timer.cancel()
                self._timer = None
                self._idle.set()

    def _pause(self) -> float:
        started, used = self._last_start
        return min(GAP, started + max(GAP, (thread_time() - used) / MAX_LOAD) - monotonic())

    def _arm(self) -> None:
        self._due = monotonic() + TICK
        self._timer = asyncio.get_running_loop().call_at(self._due, self._tick)

    def _tick(self) -> None:
        self._ticks.append((self._due, monotonic()))
        self._arm()
