"""Carries many queries at once over one of the verifier's clients."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from doqscan.stub.wire import Outgoing, Reply
from verifier.clients import Client, Link
from verifier.failures import AttemptFailed, Paused
from verifier.record import Failure

MAX_IN_FLIGHT = 256
MAX_QUERIES = 1_000_000  # well within the number of packets that one QUIC key may protect
_TICK = 0.5  # how often a retired connection looks whether anyone still waits for it
# How long queries wait for a stream, beyond two round trips, before they move to a new connection.
_FULL_AND_BUSY, _FULL_AND_IDLE = 0.25, 0.02


class Lost(AttemptFailed):
    """The connection ended before the query was answered. Another connection may do better."""


class Moved(Exception):
    """The query was never sent, and belongs on the next connection."""


class Connection:
    """Connects at once, and runs until it fails, falls idle, or is retired and has nothing left to do."""

    def __init__(
        self, client: Client[Link], connect_within: float, silence: float, may_retire: Callable[[], bool]
    ) -> None:
        self.client = client
        self.answered = 0
        self.retired = False  # takes no further query
        self._connect_within = connect_within
        self._silence = silence  # how long a server that was sent a query may send nothing at all
        self._may_retire = may_retire
        self._backlog: deque[tuple[Outgoing, asyncio.Future[Reply]]] = deque()
        self._sent: dict[int, asyncio.Future[Reply]] = {}
        self._unheard_since = math.inf
        self._full_since = math.inf
        self._wants_ticket = False
        self._alarm: asyncio.Timeout | None = None
        self.task = asyncio.create_task(self._run())

    def ask(self, query: Outgoing) -> asyncio.Future[Reply]:
        """The future may raise Moved, Lost, Paused, or an AttemptFailed that concerns this query alone."""
        future: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        while self._backlog and self._backlog[0][1].done():
            self._backlog.popleft()
        self._backlog.append((query, future))
        self._wake()
        return future

    def retire(self) -> None:
        self.retired, self._full_since = True, math.inf
        while self._backlog:
            if not (future := self._backlog.popleft()[1]).done():
                future.set_exception(Moved())
        self._wake()

    def hang_up(self, wants_ticket: bool) -> None:
        """Fails the queries that wait. The task then ends, at once unless it waits for a ticket."""
        self._fail(Failure.LOCAL_ERROR, "the connection was dropped", AttemptFailed)
        self._wants_ticket = wants_ticket and self.client.established is not None
        if self._wants_ticket:
            self._wake()
        else:
            self.task.cancel()

    def _wake(self) -> None:
        if alarm := self._alarm:
            self._alarm = None
            if not alarm.expired():
                alarm.reschedule(0)

    async def _run(self) -> None:
        with self.client:
            try:
                await self._connect()
                while not self.retired or not all(future.done() for future in self._sent.values()):
                    await self._step()
                if self._wants_ticket:
                    await self.client.wait_for_ticket()
            except AttemptFailed as error:
                self._deliver()
                self._fail(error.failure, error.detail, Lost)
            except Paused as paused:
                for future in self._abandon():
                    future.set_exception(Paused(str(paused)))
            finally:
                self._fail(Failure.LOCAL_ERROR, "the connection was dropped", AttemptFailed)

    async def _connect(self) -> None:
        try:
            async with asyncio.timeout(self._connect_within):
                await self.client.connect()
        except TimeoutError:
            raise AttemptFailed(Failure.TIMEOUT, "no handshake in time") from None

    async def _step(self) -> None:
        client = self.client
        self._admit()
        await client.flush()
        if self._backlog and self._has_room:  # it came while we were writing
            return
        rtt, now = client.rtt or 0.0, monotonic()
        give_up = self._unheard_since + max(self._silence, 6 * rtt)
        # A server grants new streams a round trip after old ones end, and some never do.
        move_on = self._full_since + 2 * rtt + (_FULL_AND_BUSY if self._sent else _FULL_AND_IDLE)
        if now >= move_on and not self._may_retire():
            move_on = now + _FULL_AND_IDLE
        with suppress(TimeoutError):
            try:
                async with asyncio.timeout(None) as self._alarm:
                    await client.collect(min(give_up, now + _TICK if self.retired else move_on))
            finally:
                self._alarm = None
        self._deliver()
        # Both verdicts go by a time from before that look at the socket: we may have been the slow one.
        if client.link.arrived_at > self._unheard_since:
            self._unheard_since = math.inf
        elif now >= give_up:
            raise AttemptFailed(Failure.TIMEOUT, "the server fell silent")
        if now >= move_on and not self._has_room:
            self.retire()

    @property
    def _has_room(self) -> bool:
        return len(self._sent) < MAX_IN_FLIGHT and self.client.has_room

    def _admit(self) -> None:
        now = monotonic()
        while self._backlog and self._has_room:
            query, future = self._backlog[0]
            if not future.done():
                self._sent[self.client.submit(query)] = future
                self._unheard_since, self._full_since = min(self._unheard_since, now), math.inf
                self.client.link.renew()
            self._backlog.popleft()
        self._full_since = min(self._full_since, monotonic()) if self._backlog else math.inf

    def _deliver(self) -> None:
        finished, self.client.finished = self.client.finished, []
        for key, outcome in finished:
            future = self._sent.pop(key)
            if not isinstance(outcome, AttemptFailed):
                self.answered += 1
                if not future.done():
                    future.set_result(outcome)
            elif outcome.failure is Failure.CLOSED:  # the stream was reset, or the server is winding down
                self.retire()
                if not future.done():
                    future.set_exception(Lost(outcome.failure, outcome.detail))
            elif not future.done():
                future.set_exception(outcome)
        if finished:
            self.client.link.renew()
            if self.answered >= MAX_QUERIES:
                self.retire()

    def _fail(self, failure: Failure, detail: str, kind: type[AttemptFailed]) -> None:
        for future in self._abandon():
            future.set_exception(kind(failure, detail))

    def _abandon(self) -> list[asyncio.Future[Reply]]:
        self.retired = True
        futures = [*self._sent.values(), *(future for _, future in self._backlog)]
        self._backlog.clear()
        return [future for future in futures if not future.done()]
