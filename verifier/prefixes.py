"""Keeps the packets that go into one public /24 or /48 under `--prefix-rate`."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from time import monotonic

from blocklists.addresses import Address
from blocklists.reserved import RESERVED

# What we send on a connection that goes well. It is charged when the connection starts, and corrected when
# it ends: packets cannot be held back one by one, since the kernel sends TCP's, and a server's clock runs.
_USUAL_PACKETS = {"doq": 6, "do53_udp": 1, "do53_tcp": 7, "dot": 11, "doh": 14, "doh3": 9}
# A later refund would let two connections start in the time of one, long after the quiet that earned it.
_REFUND_WITHIN = 0.5
_LOOK = 0.02  # how soon a waiting connection profits from a refund
_KEPT = 1024


def prefix_of(ip: Address) -> bytes:
    """The address's /24 or /48."""
    return ip.packed[: 3 if ip.version == 4 else 6]


@lru_cache(maxsize=4096)
def is_public(ip: Address) -> bool:
    return ip not in RESERVED


def paced_prefix(ip: Address, prefix_rate: float) -> bytes | None:
    """None if the rate does not bind this address."""
    return prefix_of(ip) if prefix_rate and is_public(ip) else None


@dataclass
class _Prefix:
    queue: asyncio.Lock = field(default_factory=asyncio.Lock)
    users: int = 0
    due: float = 0.0  # when the packets charged so far are paid for


class PrefixPacer:
    """Each prefix has its own queue, so a busy one delays no other."""

    def __init__(self, rate: float) -> None:
        self._rate = rate  # packets a second; 0 for no limit
        self._prefixes: dict[bytes, _Prefix] = {}
        self._tidy_at = _KEPT

    @asynccontextmanager
    async def start(self, ip: Address, protocol: str) -> AsyncIterator[None]:
        """Waits until the prefix may get another connection, which must start as the block ends."""
        if (prefix := self._find(ip)) is None:
            yield
            return
        prefix.users += 1
        try:
            async with prefix.queue:
                while (wait := prefix.due - monotonic()) > 0:
                    await asyncio.sleep(min(wait, _LOOK))
                yield
                prefix.due = max(prefix.due, monotonic()) + _USUAL_PACKETS[protocol] / self._rate
        finally:
            prefix.users -= 1

    def end(self, ip: Address, protocol: str, packets: int, seconds: float) -> None:
        """Takes what the connection really sent, and how long it lasted."""
        if (prefix := self._find(ip)) is None:
            return
        extra = packets - _USUAL_PACKETS[protocol]
        if extra > 0:
            prefix.due = max(prefix.due, monotonic()) + extra / self._rate
        elif seconds < _REFUND_WITHIN:
            prefix.due += extra / self._rate

    def _find(self, ip: Address) -> _Prefix | None:
        if (key := paced_prefix(ip, self._rate)) is None:
            return None
        if len(self._prefixes) >= self._tidy_at:
            now = monotonic()
            self._prefixes = {k: each for k, each in self._prefixes.items() if each.users or each.due > now}
            self._tidy_at = _KEPT + 2 * len(self._prefixes)
        return self._prefixes.setdefault(key, _Prefix())
