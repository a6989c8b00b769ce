"""Discovers and verifies DNS over QUIC resolvers.

The names below load on first use, so that a command starts without the libraries that it does not need.
"""

from typing import TYPE_CHECKING

from blocklists.exports import on_first_use

if TYPE_CHECKING:
    from doqscan.api import (
        AddressSet,
        DoqscanError,
        Endpoint,
        Failure,
        GateSettings,
        InputError,
        Plan,
        Record,
        Responder,
        ScanSettings,
        Stage,
        Status,
        VerifySettings,
        plan,
        read_list,
        scan,
        verify,
    )
    from doqscan.inventory.reading.reader import InventoryReader, ResolverRow, open_inventory

__all__ = [
    "AddressSet",
    "DoqscanError",
    "Endpoint",
    "Failure",
    "GateSettings",
    "InputError",
    "InventoryReader",
    "Plan",
    "Record",
    "ResolverRow",
    "Responder",
    "ScanSettings",
    "Stage",
    "Status",
    "VerifySettings",
    "open_inventory",
    "plan",
    "read_list",
    "scan",
    "verify",
]

if not TYPE_CHECKING:  # so that a type checker still reports a misspelt name
    _, __getattr__ = on_first_use(
        __name__,
        {"api": " ".join(__all__), "inventory.reading.reader": "InventoryReader ResolverRow open_inventory"},
    )
