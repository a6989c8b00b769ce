"""Fits the probes to canaries, which the receiver sends beside the sweep, into the rates."""

import math
from collections import Counter
from ipaddress import ip_address

from blocklists.reserved import RESERVED
from scanner.processes.shared_state import SharedState
from scanner.settings import ScanSettings

_LEAD = 0.02  # seconds by which these may go before their turn, so that the senders cannot starve them


class FollowUps:
    """Each counts as a probe at the pacer.

    The sweep alone may already give a prefix all of `prefix_rate`. So whenever some prefix has had more
    follow-ups than any before, the whole scan waits for as long as one packet takes at that rate.
    """

    def __init__(self, shared: SharedState, settings: ScanSettings) -> None:
        self._shared = shared
        self._seconds = settings.shards / settings.prefix_rate if settings.prefix_rate else 0.0
        self._counts: Counter[bytes] = Counter()
        self._most = 0

    def admits(self, address: bytes) -> bool:
        """Whether a probe may leave now. Never waits."""
        if self._shared.take(self._shared.state.cost, _LEAD):
            return False
        if self._seconds and ip_address(address) not in RESERVED:
            self._counts[prefix := address[: 3 if len(address) == 4 else 6]] += 1
            if self._counts[prefix] > self._most:
                self._most += 1
                self._shared.take(self._seconds * self._shared.pacer.rate, math.inf)
        return True
