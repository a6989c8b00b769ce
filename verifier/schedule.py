"""Decides which targets are being verified: so many at a time, and few of them in one paced prefix."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Callable, Iterable
from dataclasses import dataclass

from verifier.ledger import Ledger
from verifier.prefixes import paced_prefix
from verifier.record import Record
from verifier.settings import VerifySettings
from verifier.target import Target
from verifier.tasks import stop

# A silent address is sent about four packets for each second that it takes. So a quarter of the prefix rate
# is enough targets to use that rate up, and more would only take places from other prefixes.
_PACKETS_A_TARGET = 4
_MAX_PARKED = 1_000_000  # how far the input is read ahead, in search of other prefixes


@dataclass
class _Lane:
    running: int = 0
    first: int = 0  # the numbers of its parked targets
    end: int = 0


class _Lanes:
    """Parks on disk the targets of a prefix that has its fill."""

    def __init__(self, settings: VerifySettings) -> None:
        self._rate = settings.prefix_rate
        self._width = max(1, min(int(self._rate / _PACKETS_A_TARGET), settings.concurrency // 4))
        self._lanes: dict[bytes, _Lane] = {}
        self._ledger = Ledger[Target]()
        self.parked = 0

    def enter(self, target: Target) -> bool:
        """False if the target has to wait, until `leave` returns it."""
        if (prefix := paced_prefix(target.ip, self._rate)) is None:
            return True
        lane = self._lanes.setdefault(prefix, _Lane())
        if lane.running < self._width:
            lane.running += 1
            return True
        self._ledger.add(prefix + lane.end.to_bytes(8), target)
        lane.end += 1
        self.parked += 1
        return False

    def leave(self, target: Target) -> Target | None:
        """The target that takes its place."""
        if (prefix := paced_prefix(target.ip, self._rate)) is None:
            return None
        lane = self._lanes[prefix]
        if lane.first < lane.end:
            lane.first += 1
            self.parked -= 1
            return self._ledger.pop(prefix + (lane.first - 1).to_bytes(8))
        lane.running -= 1
        if not lane.running:
            del self._lanes[prefix]
        return None

    def close(self) -> None:
        self._ledger.close()


class Schedule:
    """`further` gives the targets that a finished one leads to."""

    def __init__(
        self,
        settings: VerifySettings,
        check: Callable[[Target], Awaitable[Record]],
        further: Callable[[Target, Record], Iterable[Target]],
    ) -> None:
        self._concurrency, self._check, self._further = settings.concurrency, check, further
        self._lanes = _Lanes(settings)
        self._ready: deque[Target] = deque()
        self._last_read: Target | None = None  # while it is among the ready ones
        self._running: dict[asyncio.Future[Record], Target] = {}
        self._finished: asyncio.Queue[asyncio.Future[Record] | None] = asyncio.Queue()
        self._moved = asyncio.Event()

    async def records(self, targets: AsyncIterable[Target]) -> AsyncGenerator[Record, None]:
        feeder = asyncio.create_task(self._feed(targets))
        feeder.add_done_callback(lambda _: self._finished.put_nowait(None))
        try:
            while self._running or not feeder.done():
                if (task := await self._finished.get()) is not None:
                    # The place stays taken until the record is handed over: a slow reader slows the input.
                    yield task.result()
                    self._replace(task)
            feeder.result()
        finally:
            await stop([feeder, *self._running])
            self._lanes.close()

    async def _feed(self, targets: AsyncIterable[Target]) -> None:
        async for target in targets:
            if self._lanes.enter(target):
                self._ready.append(target)
                self._last_read = target
                self._start_ready()
            while self._last_read or self._lanes.parked >= _MAX_PARKED:
                self._moved.clear()
                await self._moved.wait()

    def _replace(self, task: asyncio.Future[Record]) -> None:
        target = self._running.pop(task)
        if successor := self._lanes.leave(target):
            self._ready.append(successor)
        self._ready.extend(filter(self._lanes.enter, self._further(target, task.result())))
        self._start_ready()
        self._moved.set()

    def _start_ready(self) -> None:
        while self._ready and len(self._running) < self._concurrency:
            if (target := self._ready.popleft()) is self._last_read:
                self._last_read = None
            task = asyncio.ensure_future(self._check(target))
            task.add_done_callback(self._finished.put_nowait)
            self._running[task] = target
