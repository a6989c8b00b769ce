"""The path between the command and the hosts: its delay, loss and bandwidth."""

import random
from collections import deque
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

    def __post_init__(self) -> None:
        if not (self.round_trip >= 0 and 0 <= self.loss <= 1):
            raise InputError("the delay must be a number from 0 up, and the loss one between 0 and 1")

    @property
    def is_perfect(self) -> bool:
        return self == Link()


NETWORKS = {
    "4g": Link(0.053, 0.005),
    "lossy-4g": Link(0.053, 0.015),
    "3g": Link(0.150, 0.021, 1e6),
}


class Lane:
    """One direction of a link. Packets leave in the order in which they came."""

    def __init__(self, link: Link, chance: random.Random) -> None:
        self._link = link
        self._chance = chance
        self._busy_until = 0.0
        self._travelling: deque[tuple[float, bytes]] = deque()

    @property
    def next_arrival(self) -> float | None:
        return self._travelling[0][0] if self._travelling else None

    def enter(self, packet: bytes, now: float) -> None:
        if self._chance.random() < self._link.loss or self._busy_until - now > MAX_QUEUE_SECONDS:
            return
        sending = 8 * len(packet) / self._link.bandwidth if self._link.bandwidth else 0.0
        self._busy_until = max(self._busy_until, now) + sending
        self._travelling.append((self._busy_until + self._link.round_trip / 2, packet))

    def arrivals(self, now: float) -> Iterator[bytes]:
        while self._travelling and self._travelling[0][0] <= now:
            yield self._travelling.popleft()[1]
