"""Counts what a scan will send and works out its rate, without touching the network."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from blocklists.addresses import Address
from blocklists.gate import Gate
from blocklists.reserved import RESERVED
from blocklists.sets import AddressSet
from blocklists.sources import union
from blocklists.spans import V4, Spans
from scanner.errors import Paused
from scanner.position import Position
from scanner.probes.kinds import PROBE_SIZE
from scanner.settings import DEFAULT_RATE, ScanSettings
from scanner.targets.allowed import AllowedEndpoints
from scanner.targets.arrays import high_bits, low_bits, sizes
from scanner.targets.order import Order

_ETHERNET = 38  # header, checksum, preamble and the gap between frames
WIRE_BYTES = {4: PROBE_SIZE + 8 + 20 + _ETHERNET, 6: PROBE_SIZE + 8 + 40 + _ETHERNET}


@dataclass(frozen=True)
class Plan:
    """Of one shard."""

    addresses: int  # after exclusions
    excluded: int
    probes: int
    bytes: int  # on an Ethernet wire
    seconds: float | None  # of sending; None without a limit on the rate
    rate: float  # probes a second, after every limit; 0: none
    public: int  # addresses outside the reserved ranges that will be probed
    prefix_limited: bool = False  # the rate is lower than asked, because of `prefix_rate`

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def make_plan(settings: ScanSettings, gate: Gate) -> Plan:
    with gate:
        return plan_for(settings, exclusions_now(gate))


def list_targets(
    settings: ScanSettings, gate: Gate, resume: Mapping[str, Any] | None = None
) -> Iterator[tuple[Address, int]]:
    """Each address and port that the scan has yet to probe, in its order."""
    order = Order(settings)
    with gate:
        allowed = AllowedEndpoints(order, exclusions_now(gate))
    position = Position.from_json(resume, order) if resume else Position(0, allowed.end())
    return allowed.listing(position.step, position.end)


def exclusions_now(gate: Gate) -> AddressSet:
    excluded = gate.current()
    if excluded is None:
        raise Paused(f"nothing may be sent: {gate.trouble}")
    return excluded


def plan_for(settings: ScanSettings, excluded: AddressSet) -> Plan:
    order = Order(settings)
    wanted = settings.targets if settings.only is None else union(order.by_port(settings.targets))
    allowed = wanted - excluded
    endpoints = order.count_endpoints(allowed)
    share6 = order.count_endpoints(AddressSet(v6=allowed.v6)) / max(endpoints, 1)
    probe_bytes = WIRE_BYTES[4] + (WIRE_BYTES[6] - WIRE_BYTES[4]) * share6
    public = allowed - RESERVED
    asked, polite = (
        asked_rate(settings.rate, settings.bandwidth, probe_bytes),
        _polite_rate(order, public, endpoints),
    )
    rate = min(asked, polite)
    probed = min(endpoints, settings.max_targets or endpoints)
    probes = probed * settings.probes_per_endpoint
    return Plan(
        addresses=order.count(allowed),
        excluded=order.count(wanted) - order.count(allowed),
        probes=probes,
        bytes=round(probes * probe_bytes),
        seconds=None if rate == math.inf else probes / rate,
        rate=0.0 if rate == math.inf else rate,
        public=min(order.count(public), probed),
        prefix_limited=polite < asked,
    )


def asked_rate(rate: float | None, bandwidth: float | None, probe_bytes: float) -> float:
    """In probes a second; infinite without a limit."""
    if rate is None and not bandwidth:
        return DEFAULT_RATE
    return min(rate or math.inf, (bandwidth or math.inf) / (8 * probe_bytes))


def _polite_rate(order: Order, public: AddressSet, endpoints: int) -> float:
    """The rate at which the fullest prefix gets `prefix_rate`, if all shards run at the same time."""
    if not order.settings.prefix_rate or not public or not endpoints:
        return math.inf
    if order.settings.only is None:
        fullest = _fullest_prefix(public) * len(order.settings.ports)
    else:
        fullest = sum(map(_fullest_prefix, order.by_port(public)))
    return order.settings.prefix_rate * endpoints / fullest


def _fullest_prefix(addresses: AddressSet) -> int:
    """The most addresses that the set has in any /24 or /48."""
    return max(_fullest(spans) if len(spans) else 0 for spans in (addresses.v4, addresses.v6))


def _fullest(spans: Spans) -> int:
    if spans.first.dtype == V4:
        first, last = spans.first >> 8, spans.last >> 8
        if (last - first > 1).any():
            return 256
        tails = low_bits(spans.last & 0xFF) + 1
    else:
        first, last = high_bits(spans.first) >> 16, high_bits(spans.last) >> 16
        tails = low_bits(spans.last) + 1
    # A span that crosses into the next prefix has a head in one and a tail in the other.
    tails *= first != last
    _, prefixes = np.unique(np.append(first, last), return_inverse=True)
    return int(np.bincount(prefixes, np.append(sizes(spans) - tails, tails).astype(float)).max())
