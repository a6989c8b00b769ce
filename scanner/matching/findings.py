"""What arrives at a scan's port, and what the receiver makes of it."""

from collections.abc import Sequence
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


class Sign(NamedTuple):
    """Evidence on whether the path works."""

    kind: str  # `asked` or `answered`, of a canary; `replied`, of a new responder
    canary: Canary
    time: float  # monotonic
    # Others that replied at that time. Plain tuples pass between processes several times faster.
    also: Sequence[tuple[bytes, int, str]] = ()
