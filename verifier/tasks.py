"""Runs tasks so that none outlives its owner."""

import asyncio
from collections.abc import Coroutine, Iterable
from typing import Any, TypeVar

T = TypeVar("T")


async def together(work: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """Like gather, but the first exception stops the rest."""
    tasks = [asyncio.create_task(item) for item in work]
    try:
        return list(await asyncio.gather(*tasks))
    except BaseException:
        await stop(tasks)
        raise


async def stop(tasks: Iterable[asyncio.Future[Any]]) -> None:
    """Cancels the tasks, and waits while they close their connections."""
    tasks = list(tasks)
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
