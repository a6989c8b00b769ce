"""The loads of one page over one protocol, after Kosek et al.: one warms the cache, the rest are timed."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from dns.rdatatype import RdataType

from blocklists.addresses import Address
from blocklists.gate import Gate
from doqscan.campaigns.pages.load import Cause, Load, LoadFailed
from doqscan.campaigns.pages.lookups import Lookups, time_in_dns
from doqscan.campaigns.pages.settings import PageSettings
from doqscan.campaigns.reaching import Servers
from doqscan.campaigns.targets import Route
from doqscan.forwarding.forwarder import Forwarder
from verifier.attempts.single import Attempt, Dialer
from verifier.certificates.chain import Authorities
from verifier.contact import ContactRule
from verifier.failures import Paused
from verifier.record import Problem
from verifier.text import clean

if TYPE_CHECKING:
    from doqscan.campaigns.pages.browser import Browser

log = logging.getLogger(__name__)

_MAX_FINAL_URL = 2000


class Method:
    def __init__(self, settings: PageSettings, gate: Gate, vantage: str, ca_file: str | None) -> None:
        self._settings, self._gate, self._vantage = settings, gate, vantage
        self._servers = Servers(Dialer(settings.dialing, gate))
        self._contact = ContactRule(gate)
        self._authorities = [Authorities(each) for each in {None, ca_file}]  # as the browser, it trusts both
        self._distrusted: set[Address] = set()

    async def load(
        self,
        browser: Browser,
        url: str,
        ip: Address,
        route: Route,
        round: int,
        positions: Sequence[int],
        emit: Callable[[Load], None],
    ) -> None:
        """Raises AttemptFailed if the resolver is excluded or the trouble is ours: that is no load."""
        self._contact.count(ip)
        attempt = await self._servers.reach(ip, route, str(urlsplit(url).hostname), wants_ticket=True)
        endpoint = attempt.call.endpoint
        self._judge(attempt)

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
                emit(replace(blank(position), failure=Cause.DNS_ERROR, detail=detail))
            return
        # With the ticket and the token, so that a server which mishandles them does so in the untimed load.
        resumption = self._servers.resumption(ip, route)
        async with Forwarder(
            route.protocol,
            endpoint,
            self._gate,
            resumption.after(attempt.client),
            zero_rtt=self._settings.zero_rtt,
            timeout=self._settings.timeout,
            resumption=resumption,
        ) as forwarder:
            loaded, waiting = 0, list(positions)
            while waiting:
                await forwarder.drop()
                warm = loaded >= (2 if resumption.in_doubt else 1)  # the token's test gets a load of its own
                try:
                    load = await self._load(browser, forwarder, blank(waiting[0]))
                except Paused:
                    loaded = 0  # the cache and the ticket may have expired by the time it opens
                    await self._gate.wait()
                    continue
                # A load that was to warm the cache counts only if it fails, in place of the timed one.
                if warm or load.failure:
                    waiting.pop(0)
                    emit(load)
                loaded = 0 if load.failure else loaded + 1

    def _judge(self, attempt: Attempt) -> None:
        """Warns once of a resolver whose chain a TLS client would refuse. It is measured all the same."""
        ip, chain = attempt.call.endpoint.ip, attempt.client.chain
        if not chain or ip in self._distrusted:
            return
        problems = [found.problem for each in self._authorities if (found := each.describe(chain, ip, None))]
        # The roots that know its issuer have the better reason.
        problems.sort(key=lambda problem: (problem is not None, problem is Problem.UNKNOWN_ISSUER))
        if problem := problems[0] if problems else Problem.INVALID:
            self._distrusted.add(ip)
            log.warning(
                "the certificate of %s over %s is not trusted: %s; it is measured all the same",
                ip,
                attempt.call.protocol,
                problem.words,
            )

    async def _load(self, browser: Browser, forwarder: Forwarder, load: Load) -> Load:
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
