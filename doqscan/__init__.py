"""Discovers and verifies DNS over QUIC resolvers.

The names below load on first use, so that a command starts without the libraries that it does not need.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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

__all__ = [
    "AddressSet",
    "DoqscanError",
    "Endpoint",
    "Failure",
    "GateSettings",
    "InputError",
    "Plan",
    "Record",
    "Responder",
    "ScanSettings",
    "Stage",
    "Status",
    "VerifySettings",
    "plan",
    "read_list",
    "scan",
    "verify",
]

if not TYPE_CHECKING:  # so that a type checker still reports a misspelt name

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'doqscan' has no attribute {name!r}")
        return getattr(import_module("doqscan.api"), name)
