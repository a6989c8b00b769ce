"""Waits for something that another thread or process will do."""

import asyncio
import time
from inspect import isawaitable


def eventually(condition, timeout=30):
    """The condition's first true value. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


async def until(condition, seconds=20):
    """The same, for what another task will do. The condition may give an awaitable, such as a query."""
    async with asyncio.timeout(seconds):
        while not (await value if isawaitable(value := condition()) else value):
            await asyncio.sleep(0.01)
