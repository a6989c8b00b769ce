"""Says who is asked a second time before a scan calls them silent or gone, and how."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from blocklists.addresses import Address
from blocklists.sets import AddressSet
from blocklists.sources import union
from blocklists.spans import Spans, unpack
from doqscan.inventory.connection import Inventory
from doqscan.inventory.scans import span_of
from scanner.quic import DOQ_PORTS
from scanner.settings import ScanSettings
from scanner.targets.arrays import as_set, family
from scanner.targets.order import Order
from verifier.prefixes import prefix_of
from verifier.record import Endpoint, Failure, Record

ByPort = Mapping[int, AddressSet]

CROWD = 8  # more silent addresses than this, on one port of a /24 or /48, are hardly resolvers
_SILENCES = (Failure.TIMEOUT, Failure.UNREACHABLE, Failure.REFUSED)


def is_silence(record: Record) -> bool:
    """Whether the endpoint has said nothing that tells if it is a resolver."""
    return not record.verified and record.failure in _SILENCES


class EndpointPile:
    """Takes four bytes for an IPv4 endpoint."""

    def __init__(self) -> None:
        self._packed: defaultdict[tuple[int, int], bytearray] = defaultdict(bytearray)

    def add(self, ip: Address, port: int) -> None:
        self._packed[port, ip.version] += ip.packed

    def take(self) -> ByPort:
        """All that was added since the last call."""
        sets: ByPort = {}
        while self._packed:
            (port, version), packed = self._packed.popitem()
            addresses = unpack(packed, version)
            sets = joined(sets, {port: as_set(Spans.merged(addresses, addresses))})
        return sets


def joined(one: ByPort, other: ByPort) -> ByPort:
    return {port: union([each[port] for each in (one, other) if port in each]) for port in {*one, *other}}


def without(endpoints: ByPort, others: ByPort, addresses: AddressSet) -> ByPort:
    left = {port: each - others.get(port, AddressSet()) - addresses for port, each in endpoints.items()}
    return {port: each for port, each in left.items() if each}


def count(endpoints: ByPort) -> int:
    return sum(addresses.size for addresses in endpoints.values())


def each_endpoint(endpoints: ByPort) -> Iterator[Endpoint]:
    return (Endpoint(ip, port) for port, addresses in endpoints.items() for ip in addresses.addresses())


def split_off_crowds(
    endpoints: ByPort, most: int, known: Iterable[Endpoint] = ()
) -> tuple[list[Endpoint], ByPort]:
    """Those worth a connection, which are the `known` and up to `most` more, and the crowds."""
    loners: list[Endpoint] = []
    pile = EndpointPile()
    for port, addresses in endpoints.items():
        for _, neighbours in groupby(addresses.addresses(), prefix_of):
            few = list(islice(neighbours, CROWD + 1))
            if len(few) <= min(CROWD, most - len(loners)):
                loners += [Endpoint(ip, port) for ip in few]
    loners += [each for each in known if each.port in endpoints and each.ip in endpoints[each.port]]
    for loner in loners:
        pile.add(*loner)
    return loners, without(endpoints, pile.take(), AddressSet())


def probing_again(scan: ScanSettings, crowds: ByPort, canaries: AddressSet) -> ScanSettings:
    """A scan of these endpoints alone, in one shard's part of the rates."""
    return replace(
        scan.unsharded(),
        targets=union([*crowds.values(), canaries]),
        only=crowds,
        ports=tuple(crowds),
        probes=("initial",),
        prefix_rate=scan.prefix_rate / scan.shards,
        scout=False,
        max_targets=None,
        max_runtime=None,
        pcap=None,
    )


class Known(NamedTuple):
    judged: bool = False  # this scan has a verdict on it
    recent: bool = False  # it was a resolver in the previous week or since, so it should reply


async def known_in_shard(inventory: Inventory, scan_id: int, scan: ScanSettings) -> dict[Endpoint, Known]:
    """The shard's endpoints that were ever verified."""
    known: defaultdict[Endpoint, Known] = defaultdict(Known)
    rows = await inventory.fetch(
        "known_within", scan_id=scan_id, doq_ports=DOQ_PORTS, **span_of(scan.targets)
    )
    for ip, port, judged, recent in rows:
        for each in DOQ_PORTS if port is None else [port]:  # an import may have no port
            so_far = known[Endpoint(ip, each)]
            known[Endpoint(ip, each)] = Known(judged or so_far.judged, recent or so_far.recent)
    pile, order = EndpointPile(), Order(scan)
    for endpoint in known:
        if endpoint.port in scan.ports:
            pile.add(*endpoint)
    ours: ByPort = {}
    for port, addresses in pile.take().items():
        for spans in filter(len, (family(addresses, 4), family(addresses, 6))):
            listed = spans.at(np.arange(spans.size, dtype=np.uint64))
            places = np.full(len(listed), 0 if scan.scout else scan.ports.index(port), np.uint64)
            listed = listed[order.locate(listed, places)[0]]
            ours = joined(ours, {port: as_set(Spans.merged(listed, listed))})
    return {endpoint: known[endpoint] for endpoint in each_endpoint(ours)}


async def scouted_so_far(inventory: Inventory, scan_id: int) -> AddressSet:
    pieces = await inventory.fetch("scouted_so_far", scan_id=scan_id)
    return union([AddressSet.from_bytes(piece) for (piece,) in pieces])
