"""Holds back each record that an outage may have spoiled, until the scan's canaries have told."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from verifier.record import Failure, Record

Span = tuple[float, float]

_SILENCES = (Failure.TIMEOUT, Failure.UNREACHABLE)


class Quarantine:
    """Times are those of `time.monotonic`, and the clock is an argument."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._held: deque[tuple[float, list[Span], Record]] = deque()

    def __len__(self) -> int:
        return len(self._held)

    def holds(self, record: Record, now: float, settled: bool = False) -> bool:
        """Takes a record that has just been finished, unless it never waited in vain.

        A `settled` one has its verdict and its time from a probe's reply, so only its survey is in question.
        """
        spans = [] if settled else [(now - (datetime.now(UTC) - record.time).total_seconds(), now)]
        spans += filter(None, [record.survey_span])
        failures = {each.failure for each in (record, *record.protocols.values()) if each}
        # A timeout in the search for features leaves no trace but the time that it took.
        slow = any(ended - began >= self._timeout for began, ended in spans)
        if not slow and failures.isdisjoint(_SILENCES) and not record.first_packet_lost:
            return False
        self._held.append((now, spans, record))
        return True

    def release(
        self, watched_until: float = math.inf, outages: Sequence[Span] = ()
    ) -> Iterator[tuple[Record, bool]]:
        """Each record that ended by then, and whether the path was working throughout."""
        while self._held and self._held[0][0] <= watched_until:
            _, spans, record = self._held.popleft()
            hit = any(start <= ended and began <= end for began, ended in spans for start, end in outages)
            yield record, not hit
