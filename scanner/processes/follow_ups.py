"""Fits what the receiver sends beside the sweep, answers to Retry and probes to canaries, into the rates."""

import math
from collections import Counter
from collections.abc import Iterable
from ipaddress import ip_address

from blocklists.reserved import RESERVED
from scanner.processes.shared_state import SharedState
from scanner.settings import ScanSettings

_LEAD = 0.02  # seconds by which these may go before their turn, so that the senders cannot starve them
_MAX_PREFIXES = 100_000


class FollowUps:
    """Each counts as a probe at the pacer.

    The sweep alone may already give a prefix all of `prefix_rate`. So whenever some prefix has had more
    follow-ups than any before, the whole scan waits for as long as one packet takes at that rate.
    """

    def __init__(self, shared: SharedState, settings: ScanSettings) -> None:
        self._shared = shared
        self._seconds = settings.shards / settings.prefix_rate if settings.prefix_rate else 0.0
        self._counts: Counter[bytes] = Counter()
        self._public: dict[bytes, bool] = {}
        self._most = 0

    def turn(self, waiting: int) -> int:
        """How many may leave now. Never waits."""
        cost = self._shared.state.cost
        count = min(waiting, self._shared.pacer.batch_size(cost))
        return 0 if not count or self._shared.take(count * cost, _LEAD) else count

    def note(self, addresses: Iterable[bytes]) -> None:
        if not self._seconds:
            return
        if len(self._public) > _MAX_PREFIXES:
            self._counts, self._public, self._most = Counter(), {}, 0
        before = self._most
        for address in addresses:
            prefix = address[: 3 if len(address) == 4 else 6]
            if prefix not in self._public:
                self._public[prefix] = ip_address(prefix.ljust(len(address), b"\xff")) not in RESERVED
            if self._public[prefix]:
                self._counts[prefix] += 1
                self._most = max(self._most, self._counts[prefix])
        if self._most > before:
            self._shared.take((self._most - before) * self._seconds * self._shared.pacer.rate, math.inf)
