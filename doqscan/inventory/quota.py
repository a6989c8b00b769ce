"""Shares the few surveys of bystanders in each prefix among a scan's shards and resumes."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from ipaddress import ip_network

from blocklists.addresses import Address
from doqscan.inventory.connection import Inventory
from doqscan.inventory.outage import outlasting
from scanner.canaries import network_of
from verifier.prefixes import prefix_of
from verifier.settings import VerifySettings

PLACES = 8  # addresses in a /24 or /48 that are surveyed and do not turn out to be resolvers
# The other two are kept for servers that want a name, or a crowd of web servers would hide a resolver.
PLAIN_PLACES = 6
_IN_A_NETWORK = 200  # a /16 or /32. More of one crowd would tell nothing new


class StoredQuota:
    """A place is in the inventory before its survey starts, so no crash lets a prefix have more."""

    def __init__(self, inventory: Inventory, scan_id: int, settings: VerifySettings) -> None:
        self._inventory, self._scan_id = inventory, scan_id
        self._plain = settings.surveys and settings.survey == "all"  # else only those that may want a name
        self._offered: dict[bytes, set[Address]] = {}  # by prefix
        self._networks: Counter[bytes] = Counter()
        self._holders: set[Address] = set()
        self._may_return: dict[bytes, set[asyncio.Future[None]]] = {}  # surveys in search of a name
        self._changing = asyncio.Lock()

    def offers(self, ip: Address) -> bool:
        """Whether it is worth waiting for a plain place. Thousands are not, and need no query to be told."""
        if not self._plain:
            return False
        offered, network = self._offered.setdefault(prefix_of(ip), set()), network_of(ip.packed)
        if ip not in offered and len(offered) < PLAIN_PLACES and self._networks[network] < _IN_A_NETWORK:
            offered.add(ip)
            self._networks[network] += 1
        return ip in offered

    @asynccontextmanager
    async def place(self, ip: Address, for_name: bool) -> AsyncIterator[bool]:
        if not for_name:
            yield ip in self._holders or await self._claim(ip, PLAIN_PLACES)
            return
        others = self._may_return.setdefault(prefix_of(ip), set())
        while not (granted := await self._claim(ip, PLACES)) and others:
            await asyncio.wait(others, return_when=asyncio.FIRST_COMPLETED)
        over: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        if granted:
            others.add(over)
        try:
            yield granted
        finally:
            others.discard(over)
            over.set_result(None)

    async def give_back(self, ip: Address) -> None:
        if ip in self._holders:
            queries, pool = self._inventory.queries, self._inventory.pool
            async with self._changing:
                await outlasting(
                    self._inventory, lambda: queries.remove_bystander(pool, scan_id=self._scan_id, ip=ip)
                )
                self._holders.discard(ip)

    async def _claim(self, ip: Address, places: int) -> bool:
        async with self._changing:
            holders = await outlasting(self._inventory, lambda: self._join(ip, places))
        self._holders |= holders
        return ip in holders

    async def _join(self, ip: Address, places: int) -> set[Address]:
        """The prefix's holders, with this address among them if there was room."""
        queries, scan_id = self._inventory.queries, self._scan_id
        prefix = ip_network((ip, 8 * len(prefix_of(ip))), strict=False)
        async with self._inventory.pool.acquire() as connection, connection.transaction():
            await queries.lock_digest(connection, digest=prefix_of(ip))
            holders = {
                row["ip"] async for row in queries.bystanders_in(connection, scan_id=scan_id, prefix=prefix)
            }
            if ip not in holders and len(holders) < places:
                await queries.add_bystander(connection, scan_id=scan_id, ip=ip)
                holders.add(ip)
        return holders
