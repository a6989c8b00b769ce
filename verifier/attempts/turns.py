"""Lets the DoQ connections to one host run one at a time, over all its ports."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from verifier.clients import Link

# A port that says nothing holds no connection, so it loses the turn after this many seconds. A long
# queue shortens that, or one address with a thousand filtered ports would take a quarter of an hour.
_SILENCE = 0.5
_SILENCE_OF_QUEUE = 2.0


class Turn:
    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._waiting = 0

    @asynccontextmanager
    async def taken(self, link: Link) -> AsyncIterator[None]:
        loop = asyncio.get_running_loop()
        held = True
        timer: asyncio.TimerHandle

        def pass_on_if_silent() -> None:
            nonlocal held, timer
            if link.elapsed < self._silence:
                timer = loop.call_later(max(self._silence - link.elapsed, 0.001), pass_on_if_silent)
            elif not link.heard:
                held = False
                self._lock.release()

        self._waiting += 1
        try:
            await self._lock.acquire()
        finally:
            self._waiting -= 1
        timer = loop.call_later(self._silence, pass_on_if_silent)
        try:
            yield
        finally:
            timer.cancel()
            if held:
                self._lock.release()

    @property
    def _silence(self) -> float:
        return min(_SILENCE, _SILENCE_OF_QUEUE / (1 + self._waiting))
