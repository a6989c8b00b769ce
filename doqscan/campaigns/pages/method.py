"""The loads of one page over one protocol, after Kosek et al.: one warms the cache, the rest are timed."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from dns.rdatatype import RdataType

from blocklists.addresses import Address
from blocklists.gate import Gate
from doqscan.measure.targets import Route
from doqscan.measure.timing import OUR_FAILURES
from doqscan.pages.load import Cause, Load, LoadFailed
from doqscan.pages.lookups import Lookups, time_in_dns
from doqscan.pages.settings import PageSettings
from doqscan.stub.forwarder import Forwarder
from verifier.attempts.single import Attempt, Budget, Call, Dialer, Excluded
from verifier.attempts.variations import search
from verifier.clients import Options, Session
from verifier.contact import ContactRule
from verifier.failures import Paused
from verifier.record import Endpoint
from verifier.text import clean

if TYPE_CHECKING:
    from doqscan.pages.browser import Browser

_SEARCH_TIMEOUTS = 3
_MAX_FINAL_URL = 2000


class Method:
    def __init__(self, settings: PageSettings, gate: Gate, vantage: str) -> None:
        self._settings, self._gate, self._vantage = settings, gate, vantage
        self._dialer = Dialer(settings.dialing, gate)
        self._contact = ContactRule(gate)

    async def loads(
        self, browser: Browser, url: str, ip: Address, route: Route, round: int, positions: Sequence[int]
    ) -> AsyncGenerator[Load, None]:
        """Raises AttemptFailed if the resolver is excluded or the trouble is ours: that is no load."""
        attempt = await self._reach(ip, route, url)
        endpoint = attempt.call.endpoint

        def blank(position: int) -> Load:
            return Load(
                time=datetime.now(UTC),
                vantage=self._vantage,
                url=url,
                ip=ip,
                port=endpoint.port,
                protocol=route.protocol,
                round=round,
                position=position,
                method=self._settings.method,
                browser=browser.version,
            )

        if attempt.error and not attempt.exchange:
            detail = f"the resolver did not answer: {attempt.failure}: {attempt.error.detail}"
            for position in positions:
                yield replace(blank(position), failure=Cause.DNS_ERROR, detail=detail)
            return
        # With the ticket and the token, so that a server which mishandles them does so in the untimed load.
        session, settings = attempt.client.session, self._settings
        async with Forwarder(
            route.protocol,
            endpoint,
            self._gate,
            session,
            zero_rtt=settings.zero_rtt,
            timeout=settings.timeout,
        ) as forwarder:
            warm, waiting = False, list(positions)
            while waiting:
                try:
                    load = await self._load(browser, forwarder, blank(waiting[0]))
                except Paused:
                    warm = False  # the cache and the ticket may have expired by the time it opens
                    while self._gate.current() is None:
                        await asyncio.sleep(0.1)
                    continue
                # A load that was to warm the cache counts only if it fails, in place of the timed one.
                if warm or load.failure:
                    waiting.pop(0)
                    yield load
                warm = not load.failure

    async def _reach(self, ip: Address, route: Route, url: str) -> Attempt:
        """Finds the port, and how the resolver wants to be asked."""
        self._contact.count(ip)
        session, timeout = Session(server_name=route.server_name, path=route.path), self._settings.timeout
        question = (str(urlsplit(url).hostname), "A")
        calls = [
            Call(route.protocol, Endpoint(ip, port), session, Options(timeout=timeout), question, True)
            for port in route.ports
        ]
        try:
            attempt = await search(self._dialer, calls, Budget(_SEARCH_TIMEOUTS * timeout))
        except Excluded as excluded:
            raise excluded.error from None
        if attempt.error and attempt.failure in OUR_FAILURES:
            raise attempt.error
        return attempt

    async def _load(self, browser: Browser, forwarder: Forwarder, load: Load) -> Load:
        await forwarder.drop()
        lookups = Lookups(forwarder.resolve, self._gate, self._contact)
        failed = None
        try:
            timing = await browser.load(load.url, lookups, self._settings.deadline)
            end = timing.end
        except LoadFailed as error:
            failed, end = error, time.time()
        with suppress(LoadFailed):
            lookups.check()
        queries = [query for query in lookups.queries if query.sent <= end]
        first = next(iter(forwarder.handshakes), None)
        load = replace(
            load,
            queries=len(queries),
            names=len({query.name for query in queries if query.rdtype != RdataType.HTTPS}),
            dns_ms=round(1000 * time_in_dns(queries, end), 1),
            resumed=bool(first and first.resumed),
            zero_rtt=bool(first and first.zero_rtt),
            connections=len(forwarder.handshakes),
            withheld=len(lookups.withheld),
        )
        # A page that lacks a part because the resolver failed would pass for a fast one.
        if lost := [query for query in queries if query.lost_by(end)]:
            name = lost[0].name.to_text(omit_final_dot=True)
            failed = LoadFailed(Cause.DNS_ERROR, f"no answer for {name}: {lost[0].error}")
        elif failed and failed.cause is Cause.DNS_ERROR and lookups.dead_ends:
            failed = LoadFailed(Cause.EXCLUDED, lookups.dead_ends[-1])
        if failed:
            return replace(load, failure=failed.cause, detail=failed.detail)
        return replace(
            load,
            fcp_ms=timing.fcp_ms,
            plt_ms=timing.plt_ms,
            failed_requests=timing.failed_requests,
            final_url=clean(timing.final_url, _MAX_FINAL_URL),
        )
