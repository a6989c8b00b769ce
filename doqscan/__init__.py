"""Discovers and verifies DNS over QUIC resolvers.

The names below load on first use, so that a command starts without the libraries that it does not need.
"""

from typing import TYPE_CHECKING

from blocklists.exports import on_first_use

_HOMES = {
    "api": """AddressSet DoqscanError Endpoint Failure GateSettings InputError Plan Record Responder
        ScanSettings Stage Status VerifySettings plan read_list scan verify
        Load MeasureSettings PageSettings Sample SavedTargets load_pages measure plan_campaign""",
    "inventory.reading.frames": "InventoryFrames",
    "inventory.reading.reader": "InventoryReader ResolverRow open_inventory",
}

if TYPE_CHECKING:  # so that a type checker still reports a misspelt name
    from doqscan.api import *  # noqa: F403
    from doqscan.inventory.reading.frames import InventoryFrames as InventoryFrames
    from doqscan.inventory.reading.reader import InventoryReader as InventoryReader
    from doqscan.inventory.reading.reader import ResolverRow as ResolverRow
    from doqscan.inventory.reading.reader import open_inventory as open_inventory
else:
    __all__, __getattr__ = on_first_use(__name__, _HOMES)
