"""Waits for something that another thread or process will do."""

import asyncio
import time


def eventually(condition, timeout=30):
    """The condition's first true value. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


async def until(condition, seconds=20):
    """The same, for what another task will do."""
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(0.01)
