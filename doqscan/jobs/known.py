"""Narrows a scan to the resolvers that were seen before, or to the blocks around them."""

from collections.abc import Mapping
from dataclasses import replace

from blocklists.addresses import Interval
from blocklists.errors import InputError
from blocklists.sets import AddressSet
from blocklists.sources import union
from doqscan.inventory.connection import Inventory
from doqscan.inventory.scans import known_endpoints
from scanner.quic import DOQ_PORTS
from scanner.settings import ScanSettings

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
