"""The verifier's links, extended to note how long we kept their packets waiting."""

import math
from time import monotonic, thread_time

from blocklists.gate import Gate
from doqscan.measure.lag import Loop
from verifier.clients import CLIENTS, Client, Link, Options, Session
from verifier.clients.link import TcpLink, UdpLink
from verifier.record import Endpoint


class WatchedLink(Link):
    loop: Loop
    _lag = 0.0
    _awake_since: tuple[float, float] | None = None  # by the clock, and by the time on the processor

    async def wait(self, until: float = math.inf, *, writable: bool = False) -> bool:
        self._count_time_off_the_processor()
        since = monotonic()
        try:
            return await super().wait(until, writable=writable)
        finally:
            self._awake_since = monotonic(), thread_time()
            self._woke(since)

    def take_lag(self) -> float:
        """Our delays since the last call, in seconds."""
        self._count_time_off_the_processor()
        lag, self._lag = self._lag, 0.0
        return lag

    def _woke(self, since: float) -> None:
        self._lag += self.loop.lag(since)

    def _about_to_send(self) -> None:
        super()._about_to_send()
        self._awake_since = self._awake_since or (monotonic(), thread_time())

    def _count_time_off_the_processor(self) -> None:
        # The loop cannot tell our own work on a packet from another process or thread taking our place.
        if self._awake_since:
            (then, used_then), now = self._awake_since, (monotonic(), thread_time())
            self._lag += max(0.0, (now[0] - then) - (now[1] - used_then))
            self._awake_since = now


class WatchedTcpLink(WatchedLink, TcpLink):
    pass


class WatchedUdpLink(WatchedLink, UdpLink):
    """With 0-RTT a datagram holds both handshake and DNS, and only its packets tell them apart."""

    first_flight: tuple[bytes, ...] = ()
    last_received = b""

    def send(self, datagram: bytes) -> None:
        super().send(datagram)
        if not self.heard:
            self.first_flight += (datagram,)

    def receive(self) -> bytes | None:
        datagram = super().receive()
        self.last_received = datagram or self.last_received
        return datagram


def watched_client(
    protocol: str, endpoint: Endpoint, gate: Gate, session: Session, options: Options, loop: Loop
) -> tuple[Client[Link], WatchedLink]:
    client = CLIENTS[protocol](endpoint, gate, session, options)
    kind = WatchedTcpLink if isinstance(client.link, TcpLink) else WatchedUdpLink
    link = client.link = kind(endpoint, gate, options.timeout, options.patience)
    link.loop = loop
    return client, link
