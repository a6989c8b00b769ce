"""What a measurement through proxies would send, and what it has to leave out."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from blocklists.errors import InputError
from blocklists.gate import Gate
from doqscan.measure.plan import Plan, make_plan
from doqscan.measure.settings import MeasureSettings
from doqscan.measure.targets import Target
from doqscan.proxies.proxy import OVER_UDP, Proxy

log = logging.getLogger(__name__)


def carried_by(proxy: Proxy, targets: Sequence[Target]) -> list[Target]:
    """The targets, each with only the protocols that the proxy can carry."""
    protocols = proxy.protocols
    return [
        replace(target, routes=tuple(route for route in target.routes if route.protocol in protocols))
        for target in targets
    ]


def usable(proxies: Sequence[Proxy], targets: Sequence[Target], gate: Gate) -> list[Proxy]:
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


def plan_through(
    proxies: Sequence[Proxy], targets: Sequence[Target], settings: MeasureSettings, gate: Gate
) -> Plan:
    """Its measurements and queries are those of all proxies together."""
    kinds = {proxy.scheme: proxy for proxy in proxies}
    plans = {scheme: make_plan(carried_by(proxy, targets), settings, gate) for scheme, proxy in kinds.items()}
    return replace(
        plans[proxies[0].scheme],
        measurements=sum(plans[proxy.scheme].measurements for proxy in proxies),
        queries=sum(plans[proxy.scheme].queries for proxy in proxies),
    )
