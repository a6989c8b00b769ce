"""The verifier's links, with the kernel's arrival times and an account of our own delays."""

import math
import select
import socket
from time import monotonic, thread_time
from typing import Any, NamedTuple

from blocklists.gate import Gate
from doqscan.campaigns.queries.lag import Loop
from doqscan.campaigns.queries.stamps import StampedSocket
from verifier.clients import CLIENTS, Client, Link, LinkMaker, Moment, Options, Session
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

    def make_socket(self, family: int, kind: int) -> socket.socket:
        self._stamped = StampedSocket(family, kind)
        self._stamped.start_stamping()
        return self._stamped

    def on_send(self) -> None:
        self._settle(self.sent_at, of_sending=True)

    def on_arrival(self) -> None:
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
        if self.is_open:
            poll.register(self.socket, select.POLLOUT if writable else select.POLLIN)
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

    def on_arrival(self) -> None:
        super().on_arrival()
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


def watched(loop: Loop, kind: type[Link], *arguments: Any) -> Link:
    """With its `loop` filled in, a LinkMaker."""
    link = (WatchedTcpLink if kind is TcpLink else WatchedUdpLink)(*arguments)
    link.watch(loop)
    return link


def watched_client(
    protocol: str, endpoint: Endpoint, gate: Gate, session: Session, options: Options, links: LinkMaker
) -> tuple[Client[Link], WatchedLink]:
    client = CLIENTS[protocol](endpoint, gate, session, options, links)
    assert isinstance(client.link, WatchedLink)
    return client, client.link
