"""One measurement through a proxy: the direct method, over tunnels, and slow to blame the resolver."""

import logging
from contextlib import suppress
from dataclasses import replace

import dns.message
import dns.name
import dns.rdataclass
import dns.rdatatype

from blocklists.addresses import Address, parse_address
from doqscan.campaigns.queries.method import Method
from doqscan.campaigns.queries.proxies.estimates import Detour, at_the_exit
from doqscan.campaigns.queries.proxies.proxy import OVER_UDP, NoUdp, Proxy, ProxyTrouble, Unusable
from doqscan.campaigns.queries.proxies.tunnels import (
    Entrance,
    TcpTunnel,
    Tunnel,
    time_exits_resolver,
)
from doqscan.campaigns.queries.sample import Sample
from doqscan.campaigns.targets import Route
from verifier.attempts.single import Attempt, Dialer
from verifier.clients import Client, Link
from verifier.clients.quic import QuicClient
from verifier.failures import AttemptFailed
from verifier.record import Endpoint, Failure, Stage
from verifier.text import is_hostname

log = logging.getLogger(__name__)

_CHANCES = 3  # in a row, before a proxy is given up for the round


class ProxyMethod(Method):
    """Call `begin_round` before each round."""

    _told_why_not = False

    def begin_round(self, proxy: Proxy, ip: Address) -> None:
        self._entrance = Entrance(proxy, Endpoint(ip, proxy.port), self._gate, self._loop)
        self._links = self._entrance.link
        self._servers.dialer = Dialer(self._settings.dialing, self._gate, links=self._links)
        self._unusable: list[Unusable] = []  # since the last measurement that it served
        self._no_udp: NoUdp | None = None

    async def measure(self, ip: Address, route: Route, round: int) -> list[Sample]:
        # Each further try would cost a timeout, and a wrong password may get the account locked.
        if len(self._unusable) >= _CHANCES:
            raise Unusable(self._unusable[-1].detail)
        if self._no_udp and route.protocol in OVER_UDP:
            raise NoUdp(self._no_udp.detail)
        try:
            samples = await super().measure(ip, route, round)
        except Unusable as trouble:
            self._unusable.append(trouble)
            raise
        except NoUdp as trouble:
            self._no_udp = trouble
            raise
        self._unusable.clear()
        last = samples[-1]
        if last.failure is None or is_the_resolvers(last):
            return samples
        if len(samples) == 1:
            raise ProxyTrouble(f"the tunnel gave no answer ({last.failure}); the cause may be on either side")
        log.warning("%s: the tunnel to %s ended after %d answers", self._vantage, ip, len(samples) - 1)
        return samples[:-1]

    async def _at_the_vantage_point(
        self, samples: list[Sample], client: Client[Link], warm: Attempt
    ) -> list[Sample]:
        tunnel, earlier = client.link, warm.client.link
        assert isinstance(tunnel, Tunnel) and isinstance(earlier, Tunnel)
        samples = at_the_exit(samples, self._detour(client, tunnel, earlier))
        if self._settings.cache_miss and _has_headers(tunnel) and warm.exchange:
            ms = await self._exits_resolver(warm.exchange.response)
            samples[0] = replace(samples[0], exit_dns_ms=ms)
        return samples

    def _detour(self, client: Client[Link], tunnel: Tunnel, earlier: Tunnel) -> Detour:
        detour = Detour(
            leg=1000 * tunnel.leg,
            earlier_leg=1000 * earlier.leg,
            from_headers=_has_headers(tunnel),
            handshake_trips=tunnel.round_trips(client.established.time) if client.established else 0,
        )
        if isinstance(tunnel, TcpTunnel):
            own = 1000 * tunnel.timeline.own if detour.from_headers or tunnel.timeline.own else None
            return replace(detour, opening=1000 * (tunnel.opening or 0), own=own)
        # A cached answer is ready at once, so one that comes after HANDSHAKE_DONE has waited for our
        # Finished. Of an answer that had to be resolved first, its coming late proves nothing.
        late = isinstance(client, QuicClient) and client.zero_rtt and client.confirmed
        return replace(detour, held_back=late and not self._settings.cache_miss)

    async def _exits_resolver(self, answer: dns.message.Message) -> float | None:
        """The exit connects to what it finds, so the zone's wildcard address has to pass the gate first."""
        name = dns.name.from_text(self._settings.names()[0][0]).to_text(omit_final_dot=True)
        addresses = [
            parse_address(record.to_text())
            for records in answer.answer
            if (records.rdclass, records.rdtype) == (dns.rdataclass.IN, dns.rdatatype.A)
            for record in records
        ]
        if addresses and is_hostname(name) and all(map(self._gate.allows, addresses)):
            with suppress(AttemptFailed):  # the sample stands without it
                seconds = await time_exits_resolver(self._entrance, name, addresses, self._settings.timeout)
                return None if seconds is None else round(1000 * seconds, 3)
        elif not self._told_why_not:
            self._told_why_not = True
            log.warning(
                "%s: the exit's own resolver is timed only if the zone has a wildcard address that is not "
                "excluded, since the exit connects to it",
                self._vantage,
            )
        return None


def is_the_resolvers(failed: Sample) -> bool:
    """Whether the resolver said so itself, in TLS or QUIC. Silence, a reset or noise could be the proxy's."""
    match failed.failure:
        case Failure.NO_COMMON_ALPN | Failure.NO_COMMON_VERSION | Failure.HTTP_ERROR:
            return True
        case Failure.TLS_ERROR | Failure.CLOSED | Failure.REFUSED:
            return failed.protocol in ("doq", "doh3")
        case Failure.BAD_RESPONSE:
            return failed.stage is Stage.QUERY and not failed.protocol.startswith("do53")
    return False


def _has_headers(tunnel: Tunnel) -> bool:
    return isinstance(tunnel, TcpTunnel) and tunnel.timeline.connect is not None
