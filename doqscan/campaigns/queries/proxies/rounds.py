"""Measures every target through each proxy in turn, so that a resolver has one measurement at a time."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Container, Sequence
from dataclasses import replace

from blocklists.addresses import Address
from blocklists.gate import Gate
from doqscan.lookup import Lookup, Unresolved
from doqscan.measure.lag import Loop
from doqscan.measure.rounds import Measurement, shuffler
from doqscan.measure.sample import Sample
from doqscan.measure.settings import MeasureSettings
from doqscan.measure.targets import Target
from doqscan.proxies.method import ProxyMethod
from doqscan.proxies.plan import carried_by
from doqscan.proxies.proxy import Proxy, Unusable
from doqscan.proxies.tunnels import Entrance
from verifier.record import Endpoint

log = logging.getLogger(__name__)

Emit = Callable[[Sequence[Sample]], None]


class ProxyMeasurement(Measurement):
    """Has a vantage point for each proxy. A proxy's name is looked up in each round."""

    def __init__(
        self,
        targets: Sequence[Target],
        settings: MeasureSettings,
        gate: Gate,
        proxies: Sequence[Proxy],
        emit: Emit,
        resolver: Endpoint | None = None,
    ) -> None:
        settings, lookup = replace(settings, proxied=True), Lookup(gate, resolver)
        super().__init__(targets, settings, gate, "proxies", emit)
        self._parts = [_ThroughOne(targets, settings, proxy, lookup, emit) for proxy in proxies]

    async def run_round(self, number: int, done: Container[tuple[Address, str]] = ()) -> None:
        for part in shuffler(self._settings, self._vantage, number).sample(self._parts, len(self._parts)):
            await part.run_round(number, done)
        self.local_errors = sum((part.local_errors for part in self._parts), Counter[str]())


class _ThroughOne(Measurement):
    _method: ProxyMethod

    def __init__(
        self, targets: Sequence[Target], settings: MeasureSettings, proxy: Proxy, lookup: Lookup, emit: Emit
    ) -> None:
        super().__init__(carried_by(proxy, targets), settings, lookup.gate, proxy.vantage, emit)
        self._proxy, self._lookup, self._loop = proxy, lookup, Loop()
        self._method = ProxyMethod(settings, lookup.gate, proxy.vantage)
        self._place = f"through {proxy.vantage}"

    async def run_round(self, number: int, done: Container[tuple[Address, str]] = ()) -> None:
        try:
            ip = await _address_of(self._proxy, self._lookup)
        except (Unresolved, Unusable) as error:
            self.local_errors[str(error)] += 1
            log.warning("round %d: nothing could be measured %s: %s", number, self._place, error)
            return
        self._method.begin_round(
            Entrance(self._proxy, Endpoint(ip, self._proxy.port), self._gate, self._loop)
        )
        await super().run_round(number, done)


async def _address_of(proxy: Proxy, lookup: Lookup) -> Address:
    addresses = await lookup.addresses(proxy.host) if isinstance(proxy.host, str) else [proxy.host]
    while (excluded := lookup.gate.current()) is None:
        await asyncio.sleep(0.1)
    for ip in addresses:
        if ip not in excluded:
            return ip
    raise Unusable(f"the proxy's address {addresses[0]} is excluded")
