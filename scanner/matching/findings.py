"""What arrives at a scan's port, and what the receiver makes of it."""

from typing import NamedTuple


class Datagram(NamedTuple):
    address: bytes  # the other side's, packed
    port: int
    payload: bytes


class Finding(NamedTuple):
    key: int  # as in `Position.reported`
    address: bytes
    port: int
    reply: str
    versions: tuple[int, ...]
    time: float


class Canary(NamedTuple):
    address: bytes
    port: int
    probe: str
