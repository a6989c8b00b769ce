"""Opens a gate from asynchronous code, and says why it excludes an address."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager

from blocklists.addresses import Address, format_range
from blocklists.gate import Gate
from blocklists.listing import Entry, silent
from blocklists.lists import read_entries
from blocklists.reserved import RESERVED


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
    lists = {path: read_entries(path, excluding=True, say=silent) for path in gate.blocklists}
    if not gate.allow_reserved:
        lists["reserved"] = (Entry(interval, "", 0) for interval in RESERVED.intervals())
    for name, entries in lists.items():
        for interval, note, line in entries:
            if interval.version == address.version and interval.first <= int(address) <= interval.last:
                where = f"{name}:{line}" if line else name
                yield {"by": where, "range": format_range(*interval.addresses()), "note": note or None}
