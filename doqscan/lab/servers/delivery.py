"""Puts an answer on a stream: at once, or as badly as the host's fault demands."""

import asyncio
from collections.abc import Callable, Iterable
from itertools import repeat

from doqscan.lab.hosts import Fault

# Takes bytes, and whether they are the last.
Write = Callable[[bytes, bool], None]

ENDLESS_PIECE = b"\xff" * 8192
ENDLESS_PAUSE = 0.02
ENDLESS_PIECES = 3000  # a minute's worth, longer than any client waits
SPLIT_PAUSE = 0.02
DRIP_PAUSE = 1.0


class Delivery:
    """The answers of one connection."""

    def __init__(self, fault: Fault | None) -> None:
        self._fault = fault
        self._slow: set[asyncio.Task[None]] = set()

    def send(self, payload: bytes, write: Write, reset: Callable[[], None]) -> None:
        match self._fault:
            case Fault.MUTE:
                pass
            case Fault.RESET:
                reset()
            case Fault.DRIP:
                self._trickle((bytes([byte]) for byte in payload), DRIP_PAUSE, write)
            case Fault.ENDLESS:
                self._trickle(repeat(ENDLESS_PIECE, ENDLESS_PIECES), ENDLESS_PAUSE, write)
            case Fault.SPLIT:
                # The first cut falls inside a length prefix, the second inside the DNS header.
                self._trickle((payload[:1], payload[1:7], payload[7:]), SPLIT_PAUSE, write)
            case _:
                write(payload, True)

    def cancel(self) -> None:
        for task in self._slow:
            task.cancel()

    def _trickle(self, pieces: Iterable[bytes], pause: float, write: Write) -> None:
        async def trickle() -> None:
            for piece in pieces:
                write(piece, False)
                await asyncio.sleep(pause)
            write(b"", True)

        task = asyncio.create_task(trickle())
        self._slow.add(task)
        task.add_done_callback(self._slow.discard)
