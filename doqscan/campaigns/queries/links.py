"""The verifier's links, with the kernel's arrival times and an account of our own delays."""

import math
import select
from time import monotonic, thread_time
from typing import NamedTuple

from blocklists.gate import Gate
from doqscan.measure.lag import Loop
from doqscan.measure.stamps import StampedSocket
from verifier.clients import CLIENTS, Client, Link, Moment, Options, Session
from verifier.clients.link import TcpLink, UdpLink
from verifier.record import Endpoint


class Delay(NamedTuple):
    moment: float
    seconds: float
    of_sending: bool  # else of reading


class WatchedLink(Link):
    """A delay of ours gets into a time only by holding up a packet, or an arrival that has no stamp."""

    def watch(self, loop: Loop) -> None:
        self.loop_lag = 0.0  # the longest at any wake-up
        self.delays: list[Delay] = []
        self._loop = loop
        self._owed = 0.0
        self._awake_since = monotonic(), thread_time()

    async def wait(self, until: float = math.inf, *, writable: bool = False) -> bool:
        self._owed += self._time_off_the_processor() if self._is_ready(writable) else 0
        since = monotonic()
        try:
            return await super().wait(until, writable=writable)
        finally:
            self._awake_since = monotonic(), thread_time()
            lag = self._loop.lag(since)
            self._owed += lag
            self.loop_lag = max(self.loop_lag, lag)

    def _create(self, kind: int) -> None:
        super()._create(kind)
        self._socket = self._stamped = StampedSocket(fileno=self.socket.detach())
        self._stamped.start_stamping()

    def _about_to_send(self) -> None:
        super()._about_to_send()
        self._settle(self.sent_at, of_sending=True)

    def _arrived(self, size: int) -> None:
        super()._arrived(size)
        arrival = self._stamped.arrival
        # A stamp from outside the connection's life shows that the wall clock was set.
        if arrival and self.started and self.started < arrival <= self.arrived_at:
            self.arrived_at = arrival
        else:
            self._settle(self.arrived_at, of_sending=False)

    def _settle(self, moment: float, of_sending: bool) -> None:
        self.delays.append(Delay(moment, self._owed + self._time_off_the_processor(), of_sending))
        self._owed = 0.0

    def _is_ready(self, writable: bool) -> bool:
        """Whether the socket is ready already. If not, time lost since our last packet has cost nothing."""
        poll = select.poll()
        if self._socket:
            poll.register(self._socket, select.POLLOUT if writable else select.POLLIN)
        return bool(poll.poll(0))

    def _time_off_the_processor(self) -> float:
        # The loop cannot tell our own work on a packet from another process or thread taking our place.
        (then, used_then), (now, used) = self._awake_since, (monotonic(), thread_time())
        self._awake_since = now, used
        return max(0.0, (now - then) - (used - used_then))


class WatchedTcpLink(WatchedLink, TcpLink):
    """On a short path a ticket is here before our Finished is counted, and is no part of the handshake."""

    _received = 0  # by the last arrival

    def moment(self, time: float) -> Moment:
        moment = super().moment(time)
        return moment._replace(received=self._received) if time == self.arrived_at else moment

    def _arrived(self, size: int) -> None:
        super()._arrived(size)
        self._received = super().moment(0).received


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
    link.watch(loop)
    return client, link
