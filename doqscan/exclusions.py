"""Builds the gate that every command sends through."""

from collections.abc import Iterable

from blocklists.gate import Gate
from blocklists.text import FileName
from doqscan.location import Location


def build_gate(
    location: Location,
    *,
    allow_reserved: bool = False,
    blocklists: Iterable[FileName] = (),
    allowlists: Iterable[FileName] = (),
    contact: str | None = None,
) -> Gate:
    return Gate(allow_reserved, blocklists, allowlists, [], contact)
