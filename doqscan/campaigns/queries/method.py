"""One measurement, after Kosek et al.: a connection that warms the cache, then one that is timed."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from blocklists.addresses import Address
from blocklists.gate import Gate
from doqscan.measure.lag import Loop
from doqscan.measure.links import WatchedLink, watched_client
from doqscan.measure.sample import Sample
from doqscan.measure.settings import MeasureSettings
from doqscan.measure.stamps import stamping
from doqscan.measure.targets import Route
from doqscan.measure.timing import OUR_FAILURES, failure_fields, time_queries
from verifier.attempts.single import Attempt, Budget, Call, Dialer, Excluded
from verifier.attempts.variations import search
from verifier.clients import Client, Link, Options, Session
from verifier.failures import Paused
from verifier.record import Endpoint

_WARMING_TIMEOUTS = 3
_SETTLE = 0.005  # the server is still busy with the end of the first connection
_TOKEN_PATIENCE = 1.5  # seconds; enough for two retransmissions


@dataclass
class _Known:
    """What earlier measurements found out about one protocol at one address."""

    endpoint: Endpoint | None = None
    session: Session | None = None
    takes_token: bool = True


class Method:
    """Measures from this machine."""

    def __init__(self, settings: MeasureSettings, gate: Gate, vantage: str) -> None:
        self._settings, self._gate, self._vantage = settings, gate, vantage
        self._dialer = Dialer(settings.dialing, gate)
        self._loop = Loop()
        self._known: dict[tuple[Address, str], _Known] = {}

    async def measure(self, ip: Address, route: Route, round: int) -> list[Sample]:
        """Raises AttemptFailed if the address is excluded or the trouble is ours: that is no sample."""
        known = self._known.setdefault((ip, route.protocol), _Known())
        while True:
            while self._gate.current() is None:
                await asyncio.sleep(0.1)
            try:
                async with self._loop.admitted():
                    with stamping():
                        return await self._minding_the_token(ip, route, round, known)
            except Paused:
                continue  # from the start, since the cache and the ticket may have expired
            except Excluded as excluded:
                raise excluded.error from None

    async def _minding_the_token(self, ip: Address, route: Route, round: int, known: _Known) -> list[Sample]:
        """Knot DNS 3.4 gives out tokens and then fails the connections that present one.

        A failure is put down to the token only if it goes away without one and comes back with one.
        """
        first = await self._once(ip, route, round, known, known.takes_token)
        if not (first[0].token and first[0].failure and first[0].handshake_ms is None):
            return first
        without = await self._once(ip, route, round, known, with_token=False)
        if without[0].failure:
            return first
        again = await self._once(ip, route, round, known, with_token=True, patience=_TOKEN_PATIENCE)
        known.takes_token = not (again[0].token and again[0].failure)
        return first if known.takes_token else without

    async def _once(
        self,
        ip: Address,
        route: Route,
        round: int,
        known: _Known,
        with_token: bool,
        patience: float | None = None,
    ) -> list[Sample]:
        settings, began = self._settings, datetime.now(UTC)
        warming, timed = settings.names()
        warm = await self._warm(ip, route, known, warming[0])
        blank = Sample(
            time=began,
            vantage=self._vantage,
            ip=ip,
            port=warm.call.endpoint.port,
            protocol=route.protocol,
            mode=settings.mode,
            round=round,
            method=settings.method,
            query=warming[0],
        )
        if warm.error and not warm.exchange:
            return [_not_warmed(replace(blank, **failure_fields(warm.error)))]
        if len(warming) > 1:
            # A server that fails here gets its chance to do so again, on the record.
            await self._time(warm, _cold(warm), warming[1:], blank, patience)
        session = _resumed(warm, with_token) if settings.mode == "resumed" else _cold(warm)
        return await self._time(warm, session, timed, replace(blank, token=bool(session.token)), patience)

    async def _warm(self, ip: Address, route: Route, known: _Known, name: str) -> Attempt:
        timeout = self._settings.timeout
        endpoints = [known.endpoint] if known.endpoint else [Endpoint(ip, port) for port in route.ports]
        session = known.session or Session(server_name=route.server_name, path=route.path)
        resuming = self._settings.mode == "resumed"
        calls = [
            Call(route.protocol, endpoint, session, Options(timeout=timeout), (name, "A"), resuming)
            for endpoint in endpoints
        ]
        dialer = self._dialer.named(route.server_name if route.own_name else None)
        attempt = await search(dialer, calls, Budget(_WARMING_TIMEOUTS * timeout))
        if attempt.error and attempt.failure in OUR_FAILURES:
            raise attempt.error
        if attempt.exchange:
            known.endpoint, known.session = attempt.call.endpoint, attempt.client.session.cold()
        else:
            known.session = None  # the server may have changed its ways
        return attempt

    async def _time(
        self, warm: Attempt, session: Session, names: Sequence[str], blank: Sample, patience: float | None
    ) -> list[Sample]:
        settings = self._settings
        options = Options(timeout=settings.timeout, patience=patience, zero_rtt=settings.zero_rtt)
        await asyncio.sleep(_SETTLE)
        return await self._connection(warm, session, options, names, blank)

    async def _connection(
        self, warm: Attempt, session: Session, options: Options, names: Sequence[str], blank: Sample
    ) -> list[Sample]:
        client, link = watched_client(
            blank.protocol, warm.call.endpoint, self._gate, session, options, self._loop
        )
        return await self._ask(client, link, names, blank)

    async def _ask(
        self, client: Client[Link], link: WatchedLink, names: Sequence[str], blank: Sample
    ) -> list[Sample]:
        with client:
            try:
                return await time_queries(client, link, names, blank, self._settings.max_lag)
            except Paused:
                # Closing must wait for the gate too, and an abandoned handshake blocks some servers.
                while self._gate.current() is None:
                    await asyncio.sleep(0.1)
                raise


def _resumed(warm: Attempt, with_token: bool) -> Session:
    session = warm.client.session
    if warm.client.tls_version == "1.2":
        return session.cold()  # as in the study, which resumed TLS 1.3 alone
    # RFC 9250 section 5.5.3: a token is for use only together with a ticket.
    return session if with_token and session.ticket else replace(session, token=b"")


def _cold(warm: Attempt) -> Session:
    return replace(warm.client.session.cold(), quic_version=None)


def _not_warmed(sample: Sample) -> Sample:
    return replace(sample, detail=f"the first query failed: {sample.detail}")
