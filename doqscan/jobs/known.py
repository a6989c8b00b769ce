"""The resolvers that were seen before: those that a shard covers, and a scan narrowed to them."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from blocklists.addresses import Interval
from blocklists.errors import InputError
from blocklists.sets import AddressSet
from blocklists.sources import union
from blocklists.spans import unpack
from doqscan.inventory.connection import Inventory
from doqscan.inventory.scans import known_endpoints, span_of
from scanner.quic import DOQ_PORTS
from scanner.settings import ScanSettings
from scanner.targets.order import Order
from verifier.record import Endpoint

Known = Mapping[int, AddressSet]


async def narrowed_to_known(
    inventory: Inventory, scan: ScanSettings, prefix_length: int | None
) -> ScanSettings:
    known = await known_endpoints(inventory)
    within = " within these targets and ports" if known else "; scan some targets, or `doqscan import` a list"
    scan = only_known(scan, known) if prefix_length is None else near_known(scan, known, prefix_length)
    if not scan.targets:
        raise InputError(f"the inventory knows no resolver{within}")
    return scan


def only_known(settings: ScanSettings, known: Known) -> ScanSettings:
    """The known endpoints, within the targets if there are any, and on the ports if they were chosen."""
    if set(settings.ports) != set(DOQ_PORTS):
        known = {port: addresses for port, addresses in known.items() if port in settings.ports}
    only = {port: inside for port, addresses in known.items() if (inside := _within(addresses, settings))}
    targets = union(list(only.values()))
    return replace(settings, targets=targets, only=only, scout=False, ports=tuple(only) or settings.ports)


def near_known(settings: ScanSettings, known: Known, prefix_length: int) -> ScanSettings:
    """The block around each known IPv4 resolver. IPv6 blocks are too sparse, so there it is the address."""
    hosts = (1 << (32 - prefix_length)) - 1
    blocks = AddressSet.from_intervals(
        Interval(4, each.first & ~hosts, each.last | hosts) if each.version == 4 else each
        for each in union(list(known.values())).intervals()
    )
    return replace(settings, targets=_within(blocks, settings))


def _within(addresses: AddressSet, settings: ScanSettings) -> AddressSet:
    return addresses & settings.targets if settings.targets else addresses


class Standing(NamedTuple):
    judged: bool  # this scan has a verdict on it
    recent: bool  # it was a resolver in the previous week or since, so it should reply
    abilities: list[str]  # that it has shown in that time


async def known_in_shard(inventory: Inventory, scan_id: int, scan: ScanSettings) -> dict[Endpoint, Standing]:
    """The shard's endpoints that were ever verified."""
    rows = await inventory.fetch(
        "known_within", scan_id=scan_id, doq_ports=DOQ_PORTS, **span_of(scan.targets)
    )
    known = {Endpoint(ip, port): Standing(*standing) for ip, port, *standing in rows}
    order, ours = Order(scan), list[Endpoint]()
    for version in (4, 6):
        listed = [each for each in known if each.ip.version == version and each.port in scan.ports]
        addresses = unpack(b"".join([each.ip.packed for each in listed]), version)
        places = np.array([0 if scan.scout else scan.ports.index(each.port) for each in listed], np.uint64)
        ours += compress(listed, order.locate(addresses, places)[0])
    return {endpoint: known[endpoint] for endpoint in ours}
