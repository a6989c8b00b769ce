"""Decides which upstreams a query goes to. It does no I/O, and is told the time."""

import hashlib
import heapq
import statistics
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from doqscan.stub.pins import Pins

STRIKES = 3  # failures in a row, after which an upstream is left out
FIRST_REST, LONGEST_REST = 1.0, 30.0  # seconds until it gets one more chance
_TIMES_KEPT = 1000


@dataclass(eq=False)
class Standing:
    """How one upstream has done."""

    label: str
    digest: bytes
    excluded: bool = False  # by the gate
    queries: int = 0
    wins: int = 0  # of races
    failures: int = 0
    _times: deque[float] = field(default_factory=lambda: deque(maxlen=_TIMES_KEPT))
    _strikes: int = 0
    _rest: float = 0.0
    _resting_since: float = 0.0

    @property
    def failing(self) -> bool:
        return self._strikes >= STRIKES

    @property
    def median(self) -> float | None:
        """Of its latest answers, in seconds."""
        times = list(self._times)
        return statistics.median(times) if times else None

    def available(self, now: float) -> bool:
        return not self.excluded and (not self.failing or now >= self._resting_since + self._rest)

    def asked(self, now: float) -> None:
        self.queries += 1
        if self.failing and self.available(now):  # its chance; the next one comes later
            self._resting_since, self._rest = now, min(2 * self._rest, LONGEST_REST)

    def answered(self, seconds: float) -> None:
        self._times.append(seconds)
        self._strikes = 0

    def failed(self, now: float) -> None:
        self.failures += 1
        self._strikes += 1
        if self._strikes == STRIKES:
            self._resting_since, self._rest = now, FIRST_REST


class Policy:
    """A site is given as `pins.digest` of its name."""

    def __init__(self, labels: Sequence[str], pins: Pins, race: int) -> None:
        self.pins = pins
        self.race = race
        self.upstreams = [Standing(label, pins.digest(label.encode())) for label in labels]
        self._by_digest = {upstream.digest: upstream for upstream in self.upstreams}

    def pinned(self, site: bytes, now: float) -> Standing | None:
        upstream = self._by_digest.get(self.pins.get(site) or b"")
        return upstream if upstream and upstream.available(now) else None

    def contestants(self, site: bytes, tried: Collection[Standing], now: float) -> list[Standing]:
        """Who races next. Those that keep failing are asked only when nobody else is left.

        The draw is random to anyone who lacks the key, and the same each time for one site. So queries that
        come together, or again after a failure, do not show the site to ever more upstreams.
        """

        def lot(upstream: Standing) -> bytes:
            return hashlib.blake2s(site + upstream.digest).digest()

        left = [upstream for upstream in self.upstreams if not upstream.excluded and upstream not in tried]
        return heapq.nsmallest(self.race, [each for each in left if each.available(now)] or left, key=lot)

    def won(self, site: bytes, winner: Standing, replaces: bytes | None) -> None:
        """`replaces` is the site's pin from when the race began. Of races that overlap, the first counts."""
        winner.wins += 1
        if self.pins.get(site) == replaces:
            self.pins.set(site, winner.digest)
