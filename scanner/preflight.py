"""Checks, before a scan starts, what would otherwise go wrong only in the middle of it."""

import logging
import math
import os

from blocklists.errors import InputError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from blocklists.sources import union
from scanner.network import conntrack
from scanner.network.paths import Paths, choose_paths
from scanner.plan import Plan
from scanner.probes.kinds import signature
from scanner.settings import ScanSettings
from scanner.targets.order import Order

log = logging.getLogger(__name__)


def prepare(settings: ScanSettings, gate: Gate, excluded: AddressSet, dry: bool = False) -> Paths:
    """Raises whatever on this machine would keep the scan from starting. With `dry`, it sends nothing."""
    signature(gate.contact)
    if settings.pcap:
        _check_writable(settings.pcap)
    return choose_paths(settings, settings.targets - excluded, gate.source_ips, dry)


def _check_writable(capture: str) -> None:
    place = capture if os.path.exists(capture) else os.path.dirname(os.path.abspath(capture))
    if os.path.isdir(capture) or not os.access(place, os.W_OK):
        raise InputError(f"{capture}: cannot write the capture there")


def warn_of_tracking(order: Order, plan: Plan, paths: Paths, excluded: AddressSet) -> None:
    protocol = "tcp" if order.settings.scout else "udp"
    table = conntrack.read_table(protocol=protocol)
    if table and table.used:  # with no rule that needs it, tracking is loaded but idle
        routed = union([path.targets for path in paths.paths if not path.template]) - excluded
        rate = (plan.rate or math.inf) / order.packets_per_step
        if rate > table.max_rate() and order.count_endpoints(routed) > table.size - table.used:
            rule = conntrack.notrack_command(order.ports, protocol)
            log.warning("connection tracking may fill up and drop packets; to prevent that: %s", rule)
