"""Builds the gate that every command sends through, and says why it excludes an address."""

import asyncio
import os
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager

from blocklists.addresses import Address, format_range
from blocklists.gate import Gate
from blocklists.lists import Entry, read_entries
from blocklists.reserved import RESERVED
from blocklists.sources import Source
from blocklists.text import FileName
from doqscan.inventory.watched import Register
from doqscan.location import Location


def build_gate(
    location: Location,
    *,
    allow_reserved: bool = False,
    blocklists: Iterable[FileName] = (),
    allowlists: Iterable[FileName] = (),
    contact: str | None = None,
    sources: Iterable[Source] = (),
) -> Gate:
    """A gate that also holds the inventory's opt-outs. Blocklists that are URLs are downloaded now."""
    files = [os.fspath(name) for name in blocklists]
    if files:
        from doqscan.exclusions.downloads import refreshed  # brings in ssl and http

        files = [refreshed(name, location.home / "blocklists") for name in files]
    return Gate(allow_reserved, dict.fromkeys(files), allowlists, [Register(location), *sources], contact)


@asynccontextmanager
async def opened(gate: Gate) -> AsyncIterator[Gate]:
    """`with gate`, without holding up the event loop while long lists are read."""
    await asyncio.to_thread(gate.__enter__)
    try:
        yield gate
    finally:
        await asyncio.to_thread(gate.__exit__)


def listed_exclusions(gate: Gate, address: Address) -> Iterator[dict[str, str | None]]:
    """Each reserved range and blocklist line that holds the address."""
    lists = {path: read_entries(path) for path in gate.blocklists}
    if not gate.allow_reserved:
        lists["reserved"] = (Entry(interval, "", 0) for interval in RESERVED.intervals())
    for name, entries in lists.items():
        for interval, note, line in entries:
            if interval.version == address.version and interval.first <= int(address) <= interval.last:
                where = f"{name}:{line}" if line else name
                yield {"by": where, "range": format_range(*interval.addresses()), "note": note or None}
