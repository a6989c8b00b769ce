"""What a running scan tells its caller."""

import math
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any

from blocklists.addresses import Address
from blocklists.sets import AddressSet


@dataclass(frozen=True, slots=True)
class Responder:
    ip: Address
    port: int
    probe: str
    reply: str  # version_negotiation, initial, handshake or retry
    versions: tuple[str, ...]  # those listed, or else the reply's own
    time: datetime


@dataclass(frozen=True)
class Counters:
    """Cumulative over resumes, so what a resume repeats is in `sent` and `replies` twice."""

    sent: int = 0  # probes
    excluded: int = 0  # addresses
    unroutable: int = 0  # probes that had no route, or that this machine's firewall refused
    responders: int = 0  # one for each endpoint and probe answered
    replies: int = 0  # datagrams that answer a probe
    invalid: int = 0  # other datagrams that reached our port
    dropped: int = 0  # datagrams for which the kernel had no room
    closes: int = 0
    accepted: int = 0  # addresses that accepted a scout's SYN, each counted once
    canaries: int = 0  # they are not in `sent`
    outages: int = 0
    unwatched: int = 0  # times that several hosts were expected to reply, and nobody did

    def to_json(self) -> dict[str, int]:
        return asdict(self)


@dataclass(frozen=True)
class Update:
    responders: list[Responder]
    position: dict[str, Any]  # safe to resume from, once these and all earlier responders are stored
    counters: Counters
    done: bool  # the whole shard is covered, and the cooldown is over
    progress: float = 0.0  # the share of the scan that has been sent, from 0 to 1
    paused: bool = False  # the exclusions cannot be read, so nothing is being sent
    # Of a scouted scan: the addresses whose QUIC probes have had their cooldown since the last update.
    # Stored together with each `position`, their union is what the scan has covered.
    covered: AddressSet = field(default_factory=AddressSet)
    path_down: bool = False  # the canaries have fallen silent, and the scan waits for them
    # Each outage's start and end, by `time.monotonic`. The end is infinite while it lasts.
    outages: tuple[tuple[float, float], ...] = ()
    watched_until: float = 0.0  # every outage that began before then is in `outages`
    works_at: float = math.inf  # when someone replied, if that was just now; infinite if there is no telling
    unwatched_share: float = 0.0  # of the scan, for which nobody could vouch
    over: bool = False  # the last sweep and its cooldown have ended, perhaps at a limit and not `done`
