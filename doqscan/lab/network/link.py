"""The path between the command and the hosts: its delay, loss, bandwidth and outage."""

import heapq
import itertools
import mmap
import random
from collections.abc import Iterator
from dataclasses import dataclass

from blocklists.errors import InputError

# Past this backlog a slow link drops packets, as a router would.
MAX_QUEUE_SECONDS = 2.0


@dataclass(frozen=True)
class Link:
    round_trip: float = 0.0  # seconds
    loss: float = 0.0  # the chance for each packet, in each direction
    bandwidth: float | None = None  # bits a second, in each direction
    spread: float = 0.0  # each host's round trip is longer by up to this many seconds
    outage: tuple[float, float] | None = None  # from and until, in seconds after the first packet

    def __post_init__(self) -> None:
        if not (self.round_trip >= 0 and self.spread >= 0 and 0 <= self.loss <= 1):
            raise InputError("the delay must be a number from 0 up, and the loss one between 0 and 1")

    @property
    def is_perfect(self) -> bool:
        return self == Link()

    def round_trip_to(self, ip: str, seed: int) -> float:
        """The same for an address in every week, whatever other hosts there are."""
        return self.round_trip + self.spread * random.Random(f"{seed} delay {ip}").random()


NETWORKS = {
    "4g": Link(0.053, 0.005),
    "lossy-4g": Link(0.053, 0.015),
    "3g": Link(0.150, 0.021, 1e6),
}


class Clock:
    """Counts from the first packet on any lane. The processes that are forked after it is made share it."""

    def __init__(self) -> None:
        self._start = memoryview(mmap.mmap(-1, 8)).cast("d")

    def elapsed(self, now: float) -> float:
        if not self._start[0]:
            self._start[0] = now
        return now - self._start[0]


class Lane:
    """One direction of a link. The packets of one host leave in the order in which they came."""

    def __init__(self, link: Link, chance: random.Random, clock: Clock | None = None) -> None:
        self._clock = clock or Clock()
        self._link = link
        self._chance = chance
        self._busy_until = 0.0
        self._travelling: list[tuple[float, int, bytes]] = []  # a heap
        self._numbers = itertools.count()

    @property
    def next_arrival(self) -> float | None:
        return self._travelling[0][0] if self._travelling else None

    def enter(self, packet: bytes, now: float, round_trip: float | None = None) -> None:
        if (outage := self._link.outage) and outage[0] <= self._clock.elapsed(now) < outage[1]:
            return
        if self._chance.random() < self._link.loss or self._busy_until - now > MAX_QUEUE_SECONDS:
            return
        sending = 8 * len(packet) / self._link.bandwidth if self._link.bandwidth else 0.0
        self._busy_until = max(self._busy_until, now) + sending
        way = (self._link.round_trip if round_trip is None else round_trip) / 2
        heapq.heappush(self._travelling, (self._busy_until + way, next(self._numbers), packet))

    def arrivals(self, now: float) -> Iterator[bytes]:
        while self._travelling and self._travelling[0][0] <= now:
            yield heapq.heappop(self._travelling)[2]
