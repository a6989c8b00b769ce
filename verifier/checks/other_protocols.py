"""Probes one address for the protocols other than DoQ."""

import ssl
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dns.flags

from blocklists.addresses import Address
from verifier.attempts.single import Attempt, Budget, Dialer
from verifier.attempts.variations import names_in, needs_name, search, verdict, with_names
from verifier.certificates.chain import Authorities, dns_names
from verifier.checks import ddr
from verifier.clients.link import fast_open_available
from verifier.clients.stream import StreamClient
from verifier.messages import offers_keepalive
from verifier.record import OTHER_PROTOCOLS, Designation, Endpoint, ProtocolResult
from verifier.tasks import together

# Deadlines, in timeouts. The protocols run side by side, so a survey lasts at most their sum.
_FIRST_ROUND, _DDR, _SECOND_ROUND = 3, 1, 3
LONGEST = _FIRST_ROUND + _DDR + _SECOND_ROUND

Names = Callable[[], Awaitable[Sequence[str]]]


@dataclass(frozen=True)
class Survey:
    protocols: dict[str, ProtocolResult | None]
    ddr: tuple[Designation, ...] | None = None
    names: tuple[str, ...] = ()  # what the host calls itself
    span: tuple[float, float] | None = None  # its start and end, by `time.monotonic`


class Surveyor:
    def __init__(self, dialer: Dialer, authorities: Authorities) -> None:
        self._dialer = dialer
        self._settings = dialer.settings
        self._authorities = authorities
        self._fast_open = fast_open_available()

    async def survey(self, ip: Address, doq_names: Names, doq_certified: Names) -> Survey:
        """Raises Excluded.

        DoQ at the address tells the names to try, and all those in its certificates. Each is waited for only
        if it is needed.
        """
        began = time.monotonic()
        wanted = [protocol for protocol in OTHER_PROTOCOLS if protocol in self._settings.protocols]
        attempts = await together(self._first_round(protocol, ip) for protocol in wanted)
        designations = await self._ask_ddr(attempts)
        leaves = [attempt.client.chain[0] for attempt in attempts if attempt.client.chain]
        certified = [name for leaf in leaves for name in dns_names(leaf)]
        if designations and not all(each.own for each in designations):
            certified += await doq_certified()
            designations = ddr.certified(designations, certified)
        names = [name for attempt in attempts for name in names_in(attempt)]
        names += ddr.own_names(designations or (), shows_certificate=bool(certified))
        if any(map(needs_name, attempts)):
            names += await doq_names()
        names = list(dict.fromkeys(names))
        results = await together(self._second_round(a, designations or (), names) for a in attempts)
        protocols = dict.fromkeys(OTHER_PROTOCOLS) | dict(zip(wanted, results, strict=True))
        return Survey(protocols, designations, tuple(names), (began, time.monotonic()))

    def _budget(self, timeouts: int) -> Budget:
        return Budget(timeouts * self._settings.timeout)

    async def _first_round(self, protocol: str, ip: Address) -> Attempt:
        call = self._dialer.call(protocol, Endpoint(ip, self._settings.port_of(protocol)))
        return await search(self._dialer, [call], self._budget(_FIRST_ROUND))

    async def _ask_ddr(self, attempts: Sequence[Attempt]) -> tuple[Designation, ...] | None:
        if not (answered := [attempt for attempt in attempts if attempt.exchange]):
            return None
        # A host may refuse strangers on Do53, and serve them over TLS.
        call = max(answered, key=lambda attempt: attempt.status.rank).call
        options = replace(call.options, timeout=self._settings.timeout * _DDR / 2)
        call = replace(call, question=ddr.QUESTION, options=options)
        budget = self._budget(_DDR)
        exchange = (await self._dialer.persist(call, budget)).exchange
        if exchange and exchange.response.flags & dns.flags.TC and "do53_tcp" in self._settings.protocols:
            exchange = (await self._dialer.attempt(replace(call, protocol="do53_tcp"), budget)).exchange
        return ddr.read_designations(exchange.response, call.endpoint.ip) if exchange else None

    async def _second_round(
        self, attempt: Attempt, designations: Sequence[Designation], names: Sequence[str]
    ) -> ProtocolResult:
        budget = self._budget(_SECOND_ROUND)
        if not attempt.exchange:
            first = self._dialer.call(attempt.call.protocol, attempt.call.endpoint)
            calls = ddr.designated_calls(first, designations, may_name=self._settings.sni is None)
            calls += with_names(attempt, names) if needs_name(attempt) else []
            if (
                calls
                and (other := await search(self._dialer, calls, budget)).status.rank > attempt.status.rank
            ):
                attempt = other
        result = self._describe(attempt)
        if self._settings.basic or not attempt.exchange or not isinstance(attempt.client, StreamClient):
            return result
        return replace(
            result,
            tls_versions=await self._tls_versions(attempt, budget),
            http_versions=await self._http_versions(attempt, budget),
            fast_open=await self._takes_fast_open(attempt, budget),
        )

    def _describe(self, attempt: Attempt) -> ProtocolResult:
        call, client, exchange = attempt.call, attempt.client, attempt.exchange
        over_http, over_quic = client.http_version is not None, call.protocol == "doh3"
        return ProtocolResult(
            **verdict(attempt, self._authorities),
            port=call.endpoint.port,
            tls_version=client.tls_version if client.established else None,
            tls_versions=("1.3",) if over_quic and exchange else None,
            http_version=client.http_version if client.established else None,
            http_versions=("3",) if over_quic and exchange else None,
            method=call.session.method if over_http else None,
            path=call.session.path if over_http else None,
            keepalive=offers_keepalive(exchange.response)
            if exchange and call.protocol in ("do53_tcp", "dot")
            else None,
        )

    async def _accepts(self, worked: Attempt, budget: Budget, **changes: Any) -> bool | None:
        call = replace(worked.call, session=replace(worked.call.session, **changes))
        attempt = await self._dialer.persist(call, budget)
        if attempt.undecided:
            return None
        # A server may pass over an ALPN that it lacks, and answer as it did before.
        client, before = attempt.client, worked.client
        differs = (client.tls_version, client.http_version) != (before.tls_version, before.http_version)
        return attempt.exchange is not None and differs

    async def _tls_versions(self, worked: Attempt, budget: Budget) -> tuple[str, ...] | None:
        if worked.client.tls_version != "1.3":  # a server takes the highest version that it has
            return (worked.client.tls_version,) if worked.client.tls_version else None
        older = await self._accepts(worked, budget, max_tls=ssl.TLSVersion.TLSv1_2)
        return None if older is None else ("1.2", "1.3") if older else ("1.3",)

    async def _http_versions(self, worked: Attempt, budget: Budget) -> tuple[str, ...] | None:
        if (version := worked.client.http_version) is None:
            return None
        if version == "2":
            both = await self._accepts(worked, budget, alpns=("http/1.1",))
        elif worked.client.alpn is None:  # the server ignores ALPN, without which there is no HTTP/2
            both = False
        else:
            both = await self._accepts(worked, budget, alpns=("h2",))
        return None if both is None else ("1.1", "2") if both else (version,)

    async def _takes_fast_open(self, worked: Attempt, budget: Budget) -> bool | None:
        if not self._fast_open:
            return None
        call = replace(worked.call, options=replace(worked.call.options, fast_open=True))
        # The first connection fetches a cookie, unless the kernel has one. The second needs one still good.
        for _ in range(2):
            attempt = await self._dialer.attempt(call, budget)
            if attempt.exchange is None:
                return None
            assert isinstance(attempt.client, StreamClient)
            if attempt.client.fast_opened:
                return True
        return False
