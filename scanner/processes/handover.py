"""Passes the addresses that accept a scout's SYN from the receiver to the senders."""

import math
from collections import deque

from scanner.processes.shared_state import SharedState


class Handover:
    """Ends `wait` seconds after the last SYN, so that hosts which accept late cannot keep a scan going."""

    def __init__(self, shared: SharedState, wait: float) -> None:
        self._shared = shared
        self._steps = deque[int]()  # for which the shared queue has had no room yet
        self._wait = wait
        self._ends_at = math.inf
        self._open = True

    def add(self, steps: list[int]) -> list[int]:
        """Returns those that it takes."""
        taken = steps if self._open else []
        self._steps += taken
        return taken

    def advance(self, heard_until: float, now: float) -> None:
        """All that arrived by `heard_until` has been added."""
        if self._steps:
            self._shared.offer_accepted(self._steps)
        if self._ends_at == math.inf and self._shared.sent_up_to() == self._shared.state.end:
            self._ends_at = now + self._wait
        self._open &= heard_until < self._ends_at
        if not self._open and not self._steps:
            self._shared.state.all_offered = True
