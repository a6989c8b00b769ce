"""Works out when an address was last probed, though a scan keeps no state for a target."""

import logging
from typing import Any

import numpy as np

from blocklists.addresses import Address
from blocklists.sets import AddressSet
from blocklists.spans import unpack
from doqscan.inventory.connection import Inventory
from doqscan.inventory.scans import stored_targets
from scanner.position import Position
from scanner.settings import ScanSettings
from scanner.targets.order import Order

log = logging.getLogger(__name__)


async def last_contact(inventory: Inventory, ip: Address) -> dict[str, Any]:
    """The `last_` columns of `optout check`. A scan that only may have probed the address is logged."""
    contact = dict(await inventory.queries.last_contact(inventory.pool, ip=ip))
    for scan in await inventory.fetch("scans_aimed_at", ip=ip):
        sure = scan["replied"] or (scan["finished"] and not scan["in_gap"])
        if probed := sure or await _was_probed(inventory, scan, ip):
            return contact | {"last_scan": scan["id"], "last_probed": scan["started"]}
        if probed is None:
            log.info("scan %d may have probed it, before it was excluded or lost its route", scan["id"])
    return contact


async def _was_probed(inventory: Inventory, scan: Any, ip: Address) -> bool | None:
    """By its first step in the order of its shard. None if it may have been left out by then."""
    targets, only = await stored_targets(inventory, scan["id"])
    for shard, position, left_out in await inventory.fetch("sweep_positions", scan_id=scan["id"]):
        order = Order(ScanSettings.from_json(scan["settings"] | {"shard": shard}, targets, only))
        places = np.arange(len(order.ports), dtype=np.uint64)
        ours, steps = order.locate(unpack(ip.packed * len(places), ip.version), places)
        if ours.any() and (step := int(steps[ours].min())) < Position.from_json(position, order).furthest:
            until = next((last for text, last in left_out or () if ip in AddressSet.of(text)), 0)
            return True if not scan["in_gap"] or step < until else None
    return None if scan["finished"] else False
