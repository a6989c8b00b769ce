"""Reads the opt-outs as one set."""

from blocklists.sets import AddressSet
from blocklists.spans import Spans, unpack
from doqscan.inventory.connection import named_queries
from doqscan.inventory.driver import Connection


async def held_optouts(
    connection: Connection, scan_id: int | None = None, seconds_ago: float = 0
) -> AddressSet:
    """Those in force now, or with a scan, at any time from its creation until some seconds ago."""
    ipv4, ipv6 = await named_queries().optout_ranges(connection, scan_id=scan_id, seconds_ago=seconds_ago)
    ends = unpack(ipv4 or b"", 4)
    return AddressSet(Spans.merged_in_place(ends[0::2].copy(), ends[1::2].copy())) | AddressSet.from_ranges(
        ipv6 or ()
    )
