"""Keeps one connection to a server, and opens more only while queries have to wait for a stream."""

import asyncio
from collections import deque
from collections.abc import Callable
from time import monotonic

from doqscan.forwarding.connection import DROPPED, Connection, Waiting, fail
from doqscan.forwarding.wire import Outgoing, Reply
from verifier.clients import Client, Link
from verifier.clients.quic import QuicClient
from verifier.failures import AttemptFailed
from verifier.record import Failure

# Knot DNS takes ten queries at a time on one, and HTTP/1.1 a single query.
MAX_CONNECTIONS = 8
_PATIENCE = 0.02  # how long, beyond a quarter of a round trip, a query waits before a connection is added
_REST = 1.0  # after an added connection has failed
_QUIC_SILENCE = 1.0  # a live server acknowledges at once, and a restarted one may ignore us


class Pool:
    """`make_client` is told whether another connection is taking queries."""

    def __init__(self, make_client: Callable[[bool], Client[Link]], timeout: float) -> None:
        self.connections: list[Connection] = []  # the oldest gets a query first, so that a surplus falls idle
        self._make_client, self._timeout = make_client, timeout
        self._backlog: deque[Waiting] = deque()
        self._timer: asyncio.TimerHandle | None = None
        self._rest_until = 0.0

    def ask(self, query: Outgoing) -> asyncio.Future[Reply]:
        """The future may raise Lost, Paused, or an AttemptFailed that concerns this query alone."""
        future: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self._backlog.append((query, future, monotonic()))
        self._place()
        return future

    async def hang_up(self, wants_ticket: bool) -> None:
        self._fail(AttemptFailed(Failure.LOCAL_ERROR, DROPPED))
        for connection in (connections := list(self.connections)):
            connection.hang_up(wants_ticket)
        await asyncio.gather(*(connection.task for connection in connections), return_exceptions=True)

    def _changed(self, connection: Connection) -> None:
        if connection.error and all(each.retired for each in self.connections):
            self._fail(connection.error)
        elif connection.error and not connection.answered:
            self._rest_until = monotonic() + _REST
        self._place()

    def _fail(self, error: Exception) -> None:
        fail(self._backlog, error)
        self._backlog.clear()

    def _place(self) -> None:
        """Finds the backlog a connection, or looks again when it is time to add one."""
        while self._backlog and self._backlog[0][1].done():
            self._backlog.popleft()
        if not self._backlog:
            return
        live = [each for each in self.connections if not each.retired]
        if free := next((each for each in live if each.has_room), None):
            free.wake()
        elif len(self.connections) < MAX_CONNECTIONS and all(each.client.established for each in live):
            rtt = max((each.client.rtt or 0 for each in live), default=0)
            wait = max(self._backlog[0][2] + _PATIENCE + rtt / 4, self._rest_until) - monotonic()
            if not live or wait <= 0:
                self._open(beside=bool(live))
            elif not self._timer:
                self._timer = asyncio.get_running_loop().call_later(wait, self._look_again)

    def _look_again(self) -> None:
        self._timer = None
        self._place()

    def _open(self, beside: bool) -> None:
        client = self._make_client(beside)
        silence = _QUIC_SILENCE if isinstance(client, QuicClient) else self._timeout
        within = 2 * _QUIC_SILENCE if client.session.token else self._timeout
        self.connections.append(
            connection := Connection(client, within, silence, self._backlog, self._changed)
        )
        connection.task.add_done_callback(lambda _: self._closed(connection))

    def _closed(self, connection: Connection) -> None:
        self.connections.remove(connection)
        self._place()
