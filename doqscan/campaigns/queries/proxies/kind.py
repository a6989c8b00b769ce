"""Single queries through proxies as a kind of campaign, and what that has to leave out."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from blocklists.errors import InputError
from blocklists.gate import Gate
from doqscan.campaigns.kind import Campaign, Emit
from doqscan.campaigns.queries.kind import MeasurePlan, Queries
from doqscan.campaigns.queries.proxies.proxy import OVER_UDP, Proxy
from doqscan.campaigns.queries.sample import Sample
from doqscan.campaigns.queries.settings import MeasureSettings
from doqscan.campaigns.rounds import Rounds
from doqscan.campaigns.targets import Target
from verifier.record import Endpoint

log = logging.getLogger(__name__)


class ThroughProxies(Queries):
    def __init__(self, proxies: Sequence[Proxy], resolver: Endpoint | None = None) -> None:
        self._proxies, self._resolver = proxies, resolver

    def plan(self, targets: Sequence[Target], settings: MeasureSettings, gate: Gate) -> MeasurePlan:
        """Settles which proxies are used. Its measurements and queries are those of all of them together."""
        proxies = self._proxies = _usable(self._proxies, targets, gate)
        self.exits = [proxy.vantage for proxy in proxies]
        kinds, direct = {proxy.scheme: proxy for proxy in proxies}, Queries()
        plans = {name: direct.plan(proxy.carried(targets), settings, gate) for name, proxy in kinds.items()}
        return replace(
            plans[proxies[0].scheme],
            measurements=sum(plans[proxy.scheme].measurements for proxy in proxies),
            queries=sum(plans[proxy.scheme].queries for proxy in proxies),
        )

    def rounds(
        self, campaign: Campaign[MeasureSettings], gate: Gate, vantage: str, emit: Emit[Sample]
    ) -> Rounds[MeasureSettings]:
        from doqscan.campaigns.queries.proxies.rounds import ProxyMeasurement

        return ProxyMeasurement(
            campaign.targets, campaign.settings, gate, self._proxies, emit, self._resolver
        )


def _usable(proxies: Sequence[Proxy], targets: Sequence[Target], gate: Gate) -> list[Proxy]:
    """Those that the gate allows and that can carry something. Says what is left out."""
    wanted = {route.protocol for target in targets for route in target.routes}
    excluded = gate.current() or ()
    kept, without_udp = [], []
    for proxy in proxies:
        if not isinstance(proxy.host, str) and proxy.host in excluded:
            log.warning(
                "the proxy %s is left out: an opt-out, a list or the reserved ranges exclude its address "
                "(see --allow-reserved)",
                proxy.vantage,
            )
            continue
        if wanted.difference(proxy.protocols):
            without_udp.append(proxy.vantage)
        if wanted.intersection(proxy.protocols) or not wanted:
            kept.append(proxy)
    if without_udp:
        where = without_udp[0] if len(without_udp) == 1 else f"{len(without_udp):,} proxies"
        lacking = ", ".join(name for name in OVER_UDP if name in wanted)
        log.warning(
            "left out at %s: %s. An HTTP proxy carries only TCP; SOCKS5 can carry UDP", where, lacking
        )
    if not kept:
        raise InputError("no proxy is left to measure through")
    return kept
