"""One measurement, after Kosek et al.: a connection that warms the cache, then one that is timed."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

from blocklists.addresses import Address
from blocklists.gate import Gate
from doqscan.campaigns.queries.lag import Loop
from doqscan.campaigns.queries.links import watched, watched_client
from doqscan.campaigns.queries.sample import Sample
from doqscan.campaigns.queries.settings import MeasureSettings
from doqscan.campaigns.queries.stamps import stamping
from doqscan.campaigns.queries.timing import time_queries
from doqscan.campaigns.reaching import Servers
from doqscan.campaigns.targets import Route
from verifier.attempts.single import Attempt, Dialer
from verifier.clients import Client, Link, LinkMaker, Options, Session
from verifier.failures import Paused

_SETTLE = 0.005  # the server is still busy with the end of the first connection
_TOKEN_PATIENCE = 1.5  # seconds; enough for two retransmissions


class Method:
    """Measures from this machine."""

    def __init__(self, settings: MeasureSettings, gate: Gate, vantage: str) -> None:
        self._settings, self._gate, self._vantage = settings, gate, vantage
        self._servers = Servers(Dialer(settings.dialing, gate))
        self._loop = Loop()
        self._links: LinkMaker = partial(watched, self._loop)  # of the timed connections

    async def measure(self, ip: Address, route: Route, round: int) -> list[Sample]:
        """Raises AttemptFailed if the address is excluded or the trouble is ours: that is no sample."""
        while True:
            await self._gate.wait()
            with suppress(Paused):  # then from the start, since the cache and the ticket may have expired
                async with self._loop.admitted():
                    with stamping():
                        return await self._minding_the_token(ip, route, round)

    async def _minding_the_token(self, ip: Address, route: Route, round: int) -> list[Sample]:
        """The first result stands, unless the token proves to be why it failed."""
        resumption = self._servers.resumption(ip, route)
        resumption.drop_doubt()  # of a measurement that was cut short
        results: list[list[Sample]] = []
        while not results or (resumption.in_doubt and len(results) < 3):
            patience = _TOKEN_PATIENCE if results and resumption.takes_token else None
            results.append(samples := await self._once(ip, route, round, patience))
            resumption.note(samples[0].token, not samples[0].failure or samples[0].handshake_ms is not None)
        return results[1] if len(results) > 1 and not resumption.takes_token else results[0]

    async def _once(self, ip: Address, route: Route, round: int, patience: float | None) -> list[Sample]:
        settings, began = self._settings, datetime.now(UTC)
        warming, timed = settings.names()
        resuming = settings.mode == "resumed"
        warm = await self._servers.reach(ip, route, warming[0], resuming)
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
            detail = f"the first query failed: {warm.error.detail}"
            return [replace(blank, failure=warm.failure, stage=warm.error.stage, detail=detail)]
        cold = replace(warm.client.session.cold(), quic_version=None)
        if len(warming) > 1:
            # A server that fails here gets its chance to do so again, on the record.
            await self._time(warm, cold, warming[1:], blank, patience)
        session = self._servers.resumption(ip, route).after(warm.client) if resuming else cold
        return await self._time(warm, session, timed, replace(blank, token=bool(session.token)), patience)

    async def _time(
        self, warm: Attempt, session: Session, names: Sequence[str], blank: Sample, patience: float | None
    ) -> list[Sample]:
        settings = self._settings
        options = Options(timeout=settings.timeout, patience=patience, zero_rtt=settings.zero_rtt)
        await asyncio.sleep(_SETTLE)
        client, link = watched_client(
            blank.protocol, warm.call.endpoint, self._gate, session, options, self._links
        )
        async with link.ready(), client:
            try:
                samples = await time_queries(client, link, names, blank, settings.max_lag)
            except Paused:
                # Closing must wait for the gate too, and an abandoned handshake blocks some servers.
                await self._gate.wait()
                raise
        return await self._at_the_vantage_point(samples, client, warm)

    async def _at_the_vantage_point(
        self, samples: list[Sample], client: Client[Link], warm: Attempt
    ) -> list[Sample]:
        return samples
