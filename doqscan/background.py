"""Runs chores beside a block of work, and tells systemd when a service is up."""

import asyncio
import os
import socket
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any


@asynccontextmanager
async def beside(*chores: Coroutine[Any, Any, object]) -> AsyncIterator[None]:
    """The chores end with the block. One that fails ends the block, with its own exception."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(chore) for chore in chores]
            yield
            for task in tasks:
                task.cancel()
    except BaseExceptionGroup as errors:
        raise errors.exceptions[0] from None


def notify_ready() -> None:
    """Lets a unit of Type=notify release those that wait for it. Elsewhere it does nothing."""
    if path := os.environ.pop("NOTIFY_SOCKET", None):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto(b"READY=1", "\0" + path[1:] if path.startswith("@") else path)
