"""Carries many queries at once over one of the verifier's clients."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from time import monotonic

from doqscan.forwarding.wire import Outgoing, Reply
from verifier.clients import Client, Link
from verifier.clients.quic import Withdrawn
from verifier.failures import AttemptFailed, Paused
from verifier.record import Failure

MAX_IN_FLIGHT = 256
MAX_QUERIES = 1_000_000  # well within the number of packets that one QUIC key may protect
DROPPED = "the connection was dropped"
_TICK = 0.5  # how often a retired connection looks whether anyone still waits for it
_FOR_STREAMS = 0.02  # how long, beyond two round trips, an idle connection may go without a free stream

Waiting = tuple[Outgoing, asyncio.Future[Reply], float]  # and since when


class Lost(AttemptFailed):
    """The connection ended before the query was answered. Unless it is `final`, another may do better."""


class Connection:
    """Takes queries from a backlog that it may share, and calls `changed` when it leaves some there.

    It connects at once, and runs until it fails, falls idle, or is retired and has nothing left to do.
    """

    def __init__(
        self,
        client: Client[Link],
        connect_within: float,
        silence: float,
        backlog: deque[Waiting],
        changed: Callable[["Connection"], None],
    ) -> None:
        self.client = client
        self.is_cold = client.session == client.session.cold()
        self.answered = 0
        self.retired = False  # takes no further query
        self.error: AttemptFailed | Paused | None = None  # that ended it
        self._connect_within = connect_within
        self._silence = silence  # how long a server that was sent a query may send nothing at all
        self._backlog, self._changed = backlog, changed
        self._sent: dict[int, Waiting] = {}
        self._connected = self._wants_ticket = False
        self._unheard_since = self._spent_since = math.inf
        self._alarm: asyncio.Timeout | None = None
        self.task = asyncio.create_task(self._run())

    @property
    def has_room(self) -> bool:
        return (
            self._connected and not self.retired and len(self._sent) < MAX_IN_FLIGHT and self.client.has_room
        )

    def hang_up(self, wants_ticket: bool) -> None:
        """Fails its queries. The task then ends, at once unless it waits for a ticket."""
        self._fail(AttemptFailed(Failure.LOCAL_ERROR, DROPPED))
        self._wants_ticket = wants_ticket and self.client.established is not None
        if self._wants_ticket:
            self.wake()
        else:
            self.task.cancel()

    def wake(self) -> None:
        if alarm := self._alarm:
            self._alarm = None
            if not alarm.expired():
                alarm.reschedule(0)

    async def _run(self) -> None:
        async with self.client:
            try:
                await self._connect()
                self._connected = True
                while not self.retired or not all(future.done() for _, future, _ in self._sent.values()):
                    await self._step()
                if self._wants_ticket:
                    await self.client.wait_for_ticket()
            except AttemptFailed as error:
                self.retired = True
                self._deliver()
                self.error = lost = Lost(error.failure, error.detail)
                lost.final = error.failure is Failure.EXCLUDED or (
                    self.is_cold and not self.client.established
                )
            except Paused as paused:
                self.error = Paused(str(paused))
            finally:
                self._fail(self.error or AttemptFailed(Failure.LOCAL_ERROR, DROPPED))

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
        self._deliver()
        if self._backlog and self.has_room:  # it came while we were writing
            return
        if self._backlog:
            self._changed(self)
        rtt, now = client.rtt or 0.0, monotonic()
        give_up = self._unheard_since + max(self._silence, 6 * rtt)
        # A server grants new streams a round trip after old ones end, and some never do.
        self._spent_since = math.inf if self._sent or self.has_room else min(self._spent_since, now)
        move_on = self._spent_since + 2 * rtt + _FOR_STREAMS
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
        if now >= move_on and not self.has_room:
            self._retire()

    def _admit(self) -> None:
        while self._backlog and self.has_room:
            query, future, _ = self._backlog[0]
            if not future.done():
                self._sent[self.client.submit(query)] = self._backlog[0]
                self._unheard_since = min(self._unheard_since, monotonic())
                self.client.link.renew()
            self._backlog.popleft()

    def _deliver(self) -> None:
        finished, self.client.finished = self.client.finished, []
        for key, outcome in finished:
            _, future, _ = waiting = self._sent.pop(key)
            if isinstance(outcome, Withdrawn):
                self._backlog.appendleft(waiting)
            elif not isinstance(outcome, AttemptFailed):
                self.answered += 1
                if not future.done():
                    future.set_result(outcome)
            elif outcome.failure is Failure.CLOSED:  # the stream was reset, or the server is winding down
                self._retire()
                fail([waiting], Lost(outcome.failure, outcome.detail))
            else:
                fail([waiting], outcome)
        if finished:
            self.client.link.renew()
            if self.answered >= MAX_QUERIES or self.retired:
                self._retire()

    def _retire(self) -> None:
        self.retired = True
        self._changed(self)

    def _fail(self, error: Exception) -> None:
        fail(self._sent.values(), error)
        self._retire()


def fail(queries: Iterable[Waiting], error: Exception) -> None:
    for _, future, _ in queries:
        if not future.done():
            future.set_exception(error)
