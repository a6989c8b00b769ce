"""Counts what a scan will send and works out its rate, without touching the network."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blocklists.addresses import Address
from blocklists.gate import Gate
from blocklists.reserved import RESERVED
from blocklists.sets import AddressSet
from blocklists.sources import union
from blocklists.spans import V4, Spans
from scanner.errors import Paused
from scanner.position import Position
from scanner.probes.kinds import PROBE_SIZE
from scanner.probes.syn import SYN
from scanner.settings import DEFAULT_RATE, ScanSettings
from scanner.targets.allowed import AllowedEndpoints
from scanner.targets.arrays import high_bits, low_bits, sizes, slices
from scanner.targets.order import Order
from scanner.targets.permutation import Numbers

_ETHERNET = 38  # header, checksum, preamble and the gap between frames
WIRE_BYTES = {4: PROBE_SIZE + 8 + 20 + _ETHERNET, 6: PROBE_SIZE + 8 + 40 + _ETHERNET}
_SMALLEST_PACKET = 46  # Ethernet pads up to this
SYN_WIRE_BYTES = {4: max(len(SYN) + 20, _SMALLEST_PACKET) + _ETHERNET, 6: len(SYN) + 40 + _ETHERNET}


@dataclass(frozen=True)
class SecondStage:
    """What a scout sends to each address that accepts its SYN."""

    probes: int
    bytes: int
    rate: float  # of these probes, while they have the link to themselves; 0: no limit


@dataclass(frozen=True)
class Plan:
    """Of one shard. For a scouted scan it counts the SYNs, since the rest depends on the replies."""

    addresses: int  # after exclusions
    excluded: int
    probes: int
    bytes: int  # on an Ethernet wire
    seconds: float | None  # of sending; None without a limit on the rate
    rate: float  # probes a second, after every limit; 0: none
    public: int  # addresses outside the reserved ranges that will be probed
    prefix_limited: bool = False  # the rate is lower than asked, because of `prefix_rate`
    second_stage: SecondStage | None = None

    @property
    def second_stage_cost(self) -> float:
        """How many SYNs could leave in the time that one QUIC probe takes."""
        return self.rate / self.second_stage.rate if self.second_stage and self.second_stage.rate else 1.0

    def to_json(self) -> dict[str, Any]:
        values = asdict(self)
        if second := values.pop("second_stage"):
            values |= {"probes_per_accepted": second["probes"], "bytes_per_accepted": second["bytes"]}
        return values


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
    left = [(position.step, position.end), *position.failed.within()]
    return (endpoint for stretch in left for endpoint in allowed.listing(*stretch))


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
    public = allowed - RESERVED
    probe_bytes, polite = _mean(WIRE_BYTES, share6), _polite_rate(order, public, endpoints)
    second_stage = None
    if settings.scout:
        count = len(settings.ports) * settings.probes_per_endpoint
        rate = min(asked_rate(settings.rate, settings.bandwidth, probe_bytes), polite)
        second_stage = SecondStage(count, round(count * probe_bytes), 0.0 if rate == math.inf else rate)
        # Every address of the fullest prefix may accept, so each SYN leaves room for the probes behind it.
        probe_bytes, polite = _mean(SYN_WIRE_BYTES, share6), polite / (1 + count / settings.repeat)
    asked = asked_rate(settings.rate, settings.bandwidth, probe_bytes)
    rate = min(asked, polite)
    probed = settings.probed_of(endpoints)
    probes = probed * order.packets_per_step
    return Plan(
        addresses=order.count(allowed),
        excluded=order.count(wanted) - order.count(allowed),
        probes=probes,
        bytes=round(probes * probe_bytes),
        seconds=None if rate == math.inf else probes / rate,
        rate=0.0 if rate == math.inf else rate,
        public=min(order.count(public), probed),
        prefix_limited=polite < asked,
        second_stage=second_stage,
    )


def _mean(sizes: Mapping[int, int], share6: float) -> float:
    return sizes[4] + (sizes[6] - sizes[4]) * share6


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
        fullest = _fullest_prefix(public) * len(order.ports)
    else:
        fullest = sum(map(_fullest_prefix, order.by_port(public)))
    return order.settings.prefix_rate * endpoints / fullest


def _fullest_prefix(addresses: AddressSet) -> int:
    """The most addresses that the set has in any /24 or /48."""
    return max(_fullest(addresses.v4), _fullest(addresses.v6))


def _fullest(spans: Spans) -> int:
    if spans.first.dtype == V4 and ((spans.last >> 8) - (spans.first >> 8) > 1).any():
        return 256
    most, last_prefix, last_count = 0, -1, 0
    for part in slices(spans):
        prefixes, counts = _prefix_counts(part)
        counts[0] += last_count * (int(prefixes[0]) == last_prefix)
        last_prefix, last_count = int(prefixes[-1]), int(counts[-1])
        most = max(most, int(counts.max()))
    return most


def _prefix_counts(spans: Spans) -> tuple[Numbers, NDArray[np.int64]]:
    """The prefixes in which a span starts or ends, in order, and how many addresses each holds."""
    if spans.first.dtype == V4:
        first, last = low_bits(spans.first >> 8), low_bits(spans.last >> 8)
        tails = low_bits(spans.last & 0xFF) + 1
    else:
        first, last = high_bits(spans.first) >> np.uint64(16), high_bits(spans.last) >> np.uint64(16)
        tails = low_bits(spans.last) + 1
    # A span that crosses into the next prefix has a head in one and a tail in the other.
    tails *= first != last
    prefixes, places = np.unique(np.append(first, last), return_inverse=True)
    counts = np.bincount(places, np.append(sizes(spans) - tails, tails).astype(float))
    return prefixes, counts.astype(np.int64)
