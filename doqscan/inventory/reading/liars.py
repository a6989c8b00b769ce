"""Warns whoever is about to use the answers of resolvers that the audit caught lying."""

import logging
from collections.abc import Iterable

from blocklists.addresses import Address, first_few
from doqscan.inventory.connection import Inventory

log = logging.getLogger(__name__)

_NAMED = 5


async def warn_of_liars(inventory: Inventory, addresses: Iterable[Address]) -> None:
    """It goes by the latest audit, which may be newer than a saved set."""
    if liars := [str(ip) for (ip,) in await inventory.fetch("liars_among", addresses=list(addresses))]:
        log.warning(
            "the audit caught %s giving false answers; `targets --honest` picks only those that passed",
            first_few(liars, _NAMED),
        )
