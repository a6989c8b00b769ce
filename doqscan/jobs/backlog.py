"""The endpoints that wait for a connection, with the likeliest resolvers first."""

from collections import deque
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address

from verifier.target import Target


class Rank(IntEnum):
    KNOWN = 0  # it was a resolver before, or has a name
    ISOLATED = 1
    CROWD = 2  # many in its network gave the same reply on the same port
    BYSTANDER = 3  # it is no resolver, and waits for the survey of its other protocols


class Backlog:
    """A plain endpoint is kept as a number, since a million may wait."""

    def __init__(self) -> None:
        self._queues: list[deque[Target | int]] = [deque() for _ in Rank]

    def __len__(self) -> int:
        return sum(map(len, self._queues))

    @property
    def next_rank(self) -> Rank | None:
        return next((rank for rank in Rank if self._queues[rank]), None)

    def add(self, target: Target, rank: Rank = Rank.ISOLATED) -> None:
        self._queues[rank].append(_key_of(target) if is_plain(target) else target)

    def pop(self) -> Target:
        first = next(filter(None, self._queues)).popleft()
        return first if isinstance(first, Target) else _target_of(first)


def is_plain(target: Target) -> bool:
    return target.verdict is None and target == Target(target.ip, target.port)


def _key_of(target: Target) -> int:
    return (int(target.ip) << 16 | target.port) << 1 | (target.ip.version == 6)


def _target_of(key: int) -> Target:
    return Target((IPv6Address if key & 1 else IPv4Address)(key >> 17), key >> 1 & 0xFFFF)
