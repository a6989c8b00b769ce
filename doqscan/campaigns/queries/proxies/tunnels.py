"""Links that reach their target through a proxy. The gate must allow target, proxy and relay throughout."""

import asyncio
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, closing, contextmanager
from dataclasses import dataclass

from blocklists.addresses import Address, unmapped
from blocklists.gate import Gate
from doqscan.campaigns.queries.lag import Loop
from doqscan.campaigns.queries.links import WatchedTcpLink, WatchedUdpLink
from doqscan.campaigns.queries.proxies import connect, socks
from doqscan.campaigns.queries.proxies.estimates import longest_chain
from doqscan.campaigns.queries.proxies.proxy import Proxy, ProxyTrouble, Unusable
from verifier.clients import Link
from verifier.clients.link import TcpLink
from verifier.failures import AttemptFailed, Paused
from verifier.record import Endpoint, Failure

# A relay ends with its TCP connection, which could overtake our last datagram: the one that closes QUIC.
_LINGER = 0.02


@dataclass(frozen=True)
class Entrance:
    """A proxy, the address at which we reach it, and what all our connections to it share."""

    proxy: Proxy
    endpoint: Endpoint
    gate: Gate
    loop: Loop

    def link(
        self, kind: type[Link], target: Endpoint, _: Gate, timeout: float, patience: float | None
    ) -> Link:
        """A LinkMaker. Connect and close the client inside the link's `ready`."""
        over_tcp = kind is TcpLink
        return TcpTunnel(self, target, timeout) if over_tcp else UdpTunnel(self, target, timeout, patience)


class ProxyLink(WatchedTcpLink):
    """A connection to a proxy, on behalf of the addresses that the proxy is to send to."""

    leg = 0.0  # the round trip between us and the exit, in seconds

    def __init__(self, entrance: Entrance, targets: Sequence[Address], timeout: float) -> None:
        super().__init__(entrance.endpoint, entrance.gate, timeout, None)
        self.watch(entrance.loop)
        self._entrance, self._proxy, self._targets = entrance, entrance.proxy, targets

    async def reach(self) -> None:
        """Connects and logs in, and then sets the clock back: none of that happens at the exit."""
        with _blaming_the_proxy(Unusable, "the proxy cannot be reached"):
            await super().open()
            self.leg = super().rtt or 0.0
            if self._proxy.scheme == "socks5":
                await socks.log_in(self, self._proxy)
        self.started = None

    def check_gate(self) -> None:
        excluded = self._entrance.gate.current()
        if excluded is not None and any(ip in excluded for ip in self._targets):
            self.abort()
            raise AttemptFailed(Failure.EXCLUDED, "the address is excluded")
        try:
            super().check_gate()
        except AttemptFailed:
            raise Unusable(f"the proxy's address {self._entrance.endpoint.ip} is excluded") from None


class TcpTunnel(ProxyLink):
    """Its clock starts with the request for the tunnel, which stands in for the SYN."""

    opening: float | None = None  # seconds from that request to its reply
    timeline = connect.Timeline()

    def __init__(self, entrance: Entrance, target: Endpoint, timeout: float) -> None:
        super().__init__(entrance, [target.ip], timeout)
        self._target = target
        self._flights: list[float] = []  # when each left

    async def open(self, fast_open: bool = False) -> None:
        with _blaming_the_proxy(ProxyTrouble, "the proxy opened no tunnel"):
            if self._proxy.scheme == "socks5":
                await socks.connect(self, self._target)
            else:
                reply = await connect.ask(self, self._proxy, str(self._target))
                connect.require_open(reply, self._proxy)
                self.timeline = reply.timeline
        assert self.started is not None
        self.opening = self.arrived_at - self.started
        own, dns, at_exit = self.timeline
        if at_exit is not None:
            self.leg = self.opening - own - (dns or 0) - at_exit

    async def send(self, data: bytes) -> None:
        await super().send(data)
        if data:
            self._flights.append(self.sent_at)

    @asynccontextmanager
    async def ready(self) -> AsyncIterator[None]:
        _require_one_host(self._target)
        with closing(self):
            await self.reach()
            self._flights.clear()
            yield

    @property
    def rtt(self) -> float | None:
        """To the target and back. The kernel knows only the way to the proxy."""
        if self.opening is None:
            return None
        return max(self.opening - self.timeline.own - (self.timeline.dns or 0), 0) or None

    def round_trips(self, until: float) -> int:
        """How many the handshake took. A TLS client sends a flight only in reply to a whole one."""
        return sum(moment < until for moment in self._flights)


class UdpTunnel(WatchedUdpLink):
    """Sizes are those of the datagrams that the proxy passes on."""

    def __init__(self, entrance: Entrance, target: Endpoint, timeout: float, patience: float | None) -> None:
        super().__init__(entrance.endpoint, entrance.gate, timeout, patience)
        self.watch(entrance.loop)
        self.leg = 0.0
        self._entrance, self._relay, self._target = entrance, entrance.endpoint, target
        self._control = ProxyLink(entrance, [target.ip], timeout)
        self._departures: list[float] = []
        self._arrivals: list[float] = []

    @asynccontextmanager
    async def ready(self) -> AsyncIterator[None]:
        _require_one_host(self._target)
        with closing(self._control):
            await self._control.reach()
            with _blaming_the_proxy(ProxyTrouble, "the proxy opened no UDP relay"):
                self._relay = await socks.associate(self._control, self._entrance.endpoint)
            self.aim_at(self._relay)
            self.leg = self._control.leg
            yield
            await asyncio.sleep(_LINGER)

    def check_gate(self) -> None:
        if (excluded := self._entrance.gate.current()) is None:
            raise Paused(f"sending is paused: {self._entrance.gate.trouble}")
        if self._target.ip in excluded:
            raise AttemptFailed(Failure.EXCLUDED, "the address is excluded")
        if self._entrance.endpoint.ip in excluded:
            self._control.abort()
            raise Unusable(f"the proxy's address {self._entrance.endpoint.ip} is excluded")
        if unmapped(self._relay.ip) in excluded:
            raise ProxyTrouble(f"the address of the proxy's UDP relay, {self._relay.ip}, is excluded")

    def open(self) -> None:
        with _blaming_the_proxy(ProxyTrouble, "the proxy's UDP relay cannot be reached"):
            super().open()

    def round_trips(self, until: float) -> int:
        """The longest chain, up to that moment, of datagrams that each could be the reply to the last.

        This finds Version Negotiation, Retry, a second ClientHello and a stop at the amplification limit.
        """
        return longest_chain(self._departures, [at for at in self._arrivals if at <= until], self.leg)

    def close(self) -> None:
        if self.is_open and self.started and not self._entrance.gate.allows(self._target.ip):
            # Without its association the exit would answer the server's retransmissions with ICMP errors.
            self.mute()
            self._control.mute()
        super().close()

    def wrap(self, datagram: bytes) -> bytes:
        return socks.wrap(self._target, datagram)

    def unwrap(self, packet: bytes) -> bytes | None:
        return socks.unwrap(self._target, packet)

    def send(self, datagram: bytes) -> None:
        with _blaming_the_relay():
            super().send(datagram)
        self._departures.append(self.sent_at)

    def receive(self) -> bytes | None:
        with _blaming_the_relay():
            return super().receive()

    def on_arrival(self) -> None:
        super().on_arrival()
        self._arrivals.append(self.arrived_at)


Tunnel = TcpTunnel | UdpTunnel


def _require_one_host(target: Endpoint) -> None:
    if target.ip.is_unspecified or target.ip.is_multicast:  # the exit would pick other hosts for these
        raise ProxyTrouble("the target's address is not that of one host")


async def time_exits_resolver(
    entrance: Entrance, name: str, addresses: Sequence[Address], timeout: float
) -> float | None:
    """The seconds that the exit says it took to look up `name`. It then connects to one of `addresses`."""
    with closing(ProxyLink(entrance, addresses, timeout)) as link:
        await link.reach()
        with _blaming_the_proxy(ProxyTrouble, "the proxy opened no tunnel"):
            return (await connect.ask(link, entrance.proxy, f"{name}:443")).timeline.dns


@contextmanager
def _blaming_the_proxy(trouble: type[ProxyTrouble], what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise trouble(f"{what}: {error.strerror}") from None
    except AttemptFailed as error:
        if isinstance(error, ProxyTrouble) or error.failure is Failure.EXCLUDED:
            raise
        raise trouble(f"{what}: {error.detail}") from None


@contextmanager
def _blaming_the_relay() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ProxyTrouble(f"the proxy's UDP relay cannot be reached: {error.strerror}") from None
