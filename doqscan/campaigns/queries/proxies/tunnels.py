"""Links that reach their target through a proxy. The gate must allow target, proxy and relay throughout."""

import asyncio
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass

from blocklists.addresses import Address
from blocklists.gate import Gate
from doqscan.measure.lag import Loop
from doqscan.measure.links import WatchedTcpLink, WatchedUdpLink
from doqscan.proxies import connect, socks
from doqscan.proxies.estimates import longest_chain
from doqscan.proxies.proxy import Proxy, ProxyTrouble, Unusable
from verifier.clients import Client, Link, Options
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


class ProxyLink(WatchedTcpLink):
    """A connection to a proxy, on behalf of the addresses that the proxy is to send to."""

    leg = 0.0  # the round trip between us and the exit, in seconds

    def __init__(self, entrance: Entrance, targets: Sequence[Address], options: Options) -> None:
        super().__init__(entrance.endpoint, entrance.gate, options.timeout, None)
        self.watch(entrance.loop)
        self._proxy, self._targets = entrance.proxy, targets

    async def reach(self) -> None:
        """Connects and logs in, and then sets the clock back: none of that happens at the exit."""
        with _blaming_the_proxy(Unusable, "the proxy cannot be reached"):
            await super().open()
            self.leg = super().rtt or 0.0
            if self._proxy.scheme == "socks5":
                await socks.log_in(self, self._proxy)
        self.started = None

    def check_gate(self) -> None:
        excluded = self._gate.current()
        if excluded is not None and any(ip in excluded for ip in self._targets):
            self.abort()
            raise AttemptFailed(Failure.EXCLUDED, "the address is excluded")
        try:
            super().check_gate()
        except AttemptFailed:
            raise Unusable(f"the proxy's address {self._ip} is excluded") from None


class TcpTunnel(ProxyLink):
    """Its clock starts with the request for the tunnel, which stands in for the SYN."""

    opening: float | None = None  # seconds from that request to its reply
    timeline = connect.Timeline()

    def __init__(self, entrance: Entrance, target: Endpoint, options: Options) -> None:
        super().__init__(entrance, [target.ip], options)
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

    async def reach(self) -> None:
        await super().reach()
        self._flights.clear()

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

    def __init__(
        self, entrance: Entrance, control: ProxyLink, relay: Endpoint, target: Endpoint, options: Options
    ) -> None:
        super().__init__(relay, entrance.gate, options.timeout, options.patience)
        self.watch(entrance.loop)
        self.leg = control.leg
        self._entrance, self._control, self._target = entrance, control, target
        self._departures: list[float] = []
        self._arrivals: list[float] = []

    def check_gate(self) -> None:
        if (excluded := self._gate.current()) is None:
            raise Paused(f"sending is paused: {self._gate.trouble}")
        if self._target.ip in excluded:
            raise AttemptFailed(Failure.EXCLUDED, "the address is excluded")
        if self._entrance.endpoint.ip in excluded:
            self._control.abort()
            raise Unusable(f"the proxy's address {self._entrance.endpoint.ip} is excluded")
        if self._ip in excluded:
            raise ProxyTrouble(f"the address of the proxy's UDP relay, {self._ip}, is excluded")

    def open(self) -> None:
        with _blaming_the_proxy(ProxyTrouble, "the proxy's UDP relay cannot be reached"):
            super().open()

    def round_trips(self, until: float) -> int:
        """The longest chain, up to that moment, of datagrams that each could be the reply to the last.

        This finds Version Negotiation, Retry, a second ClientHello and a stop at the amplification limit.
        """
        return longest_chain(self._departures, [at for at in self._arrivals if at <= until], self.leg)

    def close(self) -> None:
        if self._socket and self.started and not self._gate.allows(self._target.ip):
            # Without its association the exit would answer the server's retransmissions with ICMP errors.
            self.mute()
            self._control.mute()
        super().close()

    def _write(self, datagram: bytes) -> None:
        with _blaming_the_proxy(ProxyTrouble, "the proxy's UDP relay cannot be reached"):
            super()._write(socks.wrap(self._target, datagram))
        self._departures.append(self.sent_at)

    def _read(self) -> bytes | None:
        with _blaming_the_proxy(ProxyTrouble, "the proxy's UDP relay cannot be reached"):
            packet = super()._read()
        return None if packet is None else socks.unwrap(self._target, packet)

    def _arrived(self, size: int) -> None:
        super()._arrived(size)
        self._arrivals.append(self.arrived_at)


Tunnel = TcpTunnel | UdpTunnel


@asynccontextmanager
async def tunnelled(client: Client[Link], entrance: Entrance) -> AsyncIterator[Tunnel]:
    """Gives the client a link through the proxy. Connect and close the client inside the block."""
    target, options = client.endpoint, client.options
    if target.ip.is_unspecified or target.ip.is_multicast:  # the exit would pick other hosts for these
        raise ProxyTrouble("the target's address is not that of one host")
    over_tcp = isinstance(client.link, TcpLink)
    stream = TcpTunnel(entrance, target, options) if over_tcp else ProxyLink(entrance, [target.ip], options)
    try:
        await stream.reach()
        if isinstance(stream, TcpTunnel):
            client.link = stream
            yield stream
            return
        with _blaming_the_proxy(ProxyTrouble, "the proxy opened no UDP relay"):
            relay = await socks.associate(stream, entrance.endpoint)
        link = client.link = UdpTunnel(entrance, stream, relay, target, options)
        yield link
        await asyncio.sleep(_LINGER)
    finally:
        stream.close()


async def time_exits_resolver(
    entrance: Entrance, name: str, addresses: Sequence[Address], options: Options
) -> float | None:
    """The seconds that the exit says it took to look up `name`. It then connects to one of `addresses`."""
    link = ProxyLink(entrance, addresses, options)
    try:
        await link.reach()
        with _blaming_the_proxy(ProxyTrouble, "the proxy opened no tunnel"):
            return (await connect.ask(link, entrance.proxy, f"{name}:443")).timeline.dns
    finally:
        link.close()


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
