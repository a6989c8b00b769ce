"""Keeps the embedded server up as a service of its own, so that it belongs to none of its users' units."""

import asyncio

from doqscan.background import notify_ready
from doqscan.inventory.server.embedded import EmbeddedServer
from doqscan.location import Location

LOOK_SECONDS = 0.5


async def serve_embedded(location: Location) -> None:
    """Starts it again whenever it dies."""
    if location.url:
        notify_ready()
        await asyncio.Event().wait()
    server = EmbeddedServer(location)
    with server.serving():
        while True:
            await asyncio.to_thread(server.join)
            notify_ready()
            await asyncio.sleep(LOOK_SECONDS)
