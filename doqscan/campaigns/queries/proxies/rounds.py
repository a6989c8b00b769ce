"""Measures every target through each proxy in turn, so that a resolver has one measurement at a time."""

import logging
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import replace

from blocklists.addresses import Address
from blocklists.gate import Gate
from doqscan.campaigns.kind import Emit
from doqscan.campaigns.queries.proxies.method import ProxyMethod
from doqscan.campaigns.queries.proxies.proxy import Proxy, Unusable
from doqscan.campaigns.queries.rounds import Measurement
from doqscan.campaigns.queries.sample import Sample
from doqscan.campaigns.queries.settings import MeasureSettings
from doqscan.campaigns.targets import Target
from doqscan.lookup import Lookup, Unresolved
from verifier.record import Endpoint

log = logging.getLogger(__name__)


class ProxyMeasurement(Measurement):
    """Has a vantage point for each proxy. A proxy's name is looked up in each round."""

    def __init__(
        self,
        targets: Sequence[Target],
        settings: MeasureSettings,
        gate: Gate,
        proxies: Sequence[Proxy],
        emit: Emit[Sample],
        resolver: Endpoint | None = None,
    ) -> None:
        settings, lookup = replace(settings, proxied=True), Lookup(gate, resolver)
        super().__init__(targets, settings, gate, "proxies", emit)
        self._parts = [_ThroughOne(targets, settings, proxy, lookup, emit) for proxy in proxies]

    async def run_round(self, number: int, done: Container[object] = ()) -> None:
        for part in self._chance(number).sample(self._parts, len(self._parts)):
            await part.run_round(number, done)
        self.local_errors = sum((part.local_errors for part in self._parts), Counter[str]())


class _ThroughOne(Measurement):
    _method: ProxyMethod

    def __init__(
        self,
        targets: Sequence[Target],
        settings: MeasureSettings,
        proxy: Proxy,
        lookup: Lookup,
        emit: Emit[Sample],
    ) -> None:
        super().__init__(proxy.carried(targets), settings, lookup.gate, proxy.vantage, emit)
        self._proxy, self._lookup = proxy, lookup
        self._method = ProxyMethod(settings, lookup.gate, proxy.vantage)
        self._place = f"through {proxy.vantage}"

    async def run_round(self, number: int, done: Container[object] = ()) -> None:
        try:
            ip = await _address_of(self._proxy, self._lookup)
        except (Unresolved, Unusable) as error:
            self.local_errors[str(error)] += 1
            log.warning("round %d: nothing could be measured %s: %s", number, self._place, error)
            return
        self._method.begin_round(self._proxy, ip)
        await super().run_round(number, done)


async def _address_of(proxy: Proxy, lookup: Lookup) -> Address:
    addresses = await lookup.addresses(proxy.host) if isinstance(proxy.host, str) else [proxy.host]
    excluded = await lookup.gate.wait()
    for ip in addresses:
        if ip not in excluded:
            return ip
    raise Unusable(f"the proxy's address {addresses[0]} is excluded")
