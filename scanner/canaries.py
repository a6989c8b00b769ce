"""The endpoints that a scan probes again to learn whether its path still works, and whose turn it is."""

import math
import random
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from ipaddress import ip_address

from blocklists.addresses import Address
from blocklists.reserved import RESERVED
from scanner.matching.findings import Canary

MOST = 256
REST = 60.0  # seconds between two probes to a public endpoint
_MOST_SEEDS = MOST // 2  # the other places are for those that reply today
_STRIKES = 2


@dataclass(slots=True)
class _Perch:
    canary: Canary
    rest: float
    probed: float = -math.inf
    replied: float = -math.inf
    answers: int = 0  # as a canary: some hosts answer one probe and no more
    strikes: int = 0  # probes in a row that it ignored, though the path then worked


class Canaries:
    """Starts with a sample of the endpoints that are expected to reply, and learns those that do.

    Scans that follow each other can share one. Times are monotonic.
    """

    def __init__(self, endpoints: Iterable[tuple[Address, int]] = ()) -> None:
        self._perches: dict[tuple[bytes, int], _Perch] = {}
        self.expect(endpoints)

    def expect(self, endpoints: Iterable[tuple[Address, int]]) -> None:
        seeds = [(ip, port) for ip, port in endpoints if (ip.packed, port) not in self._perches]
        for ip, port in random.sample(seeds, min(len(seeds), max(_MOST_SEEDS - len(self._perches), 0))):
            self._add(Canary(ip.packed, port, "initial"))

    def proven(self) -> list[Canary]:
        """One endpoint of each host that has replied."""
        return self._hosts(replied=True)

    def unproven(self) -> list[Canary]:
        """One endpoint of each host that is only expected to."""
        return self._hosts(replied=False)

    def has_replied(self, canary: Canary) -> bool:
        return (perch := self._perches.get(canary[:2])) is not None and perch.replied > -math.inf

    def note_reply(self, canary: tuple[bytes, int, str], now: float, asked: bool = False) -> None:
        """To a canary's probe if `asked`, and else to the sweep's."""
        perch = self._perches.get(canary[:2]) or (
            self._add(Canary(*canary)) if len(self._perches) < MOST else None
        )
        if perch:
            if perch.replied == -math.inf or canary[2] != "initial":  # the others cost a server nothing
                perch.canary = Canary(*canary)
            perch.probed, perch.replied, perch.strikes = max(perch.probed, now), now, 0
            perch.answers += asked

    def note_probe(self, canary: Canary, now: float) -> None:
        if perch := self._perches.get(canary[:2]):
            perch.probed = now

    def strike(self, canary: Canary) -> None:
        if perch := self._perches.get(canary[:2]):
            perch.strikes += 1
            if perch.strikes >= _STRIKES or perch.replied == -math.inf:
                del self._perches[canary[:2]]

    def choose(self, now: float, allowed: Callable[[Canary], bool], since: float = math.inf) -> Canary | None:
        """The one that has rested longest.

        If the path is in doubt `since` some time, the surest that has not been tried meanwhile goes first.
        """

        def rank(perch: _Perch) -> tuple[float, ...]:
            if since == math.inf or perch.replied == -math.inf:
                return 2, perch.probed
            if perch.probed >= since:
                return 1, perch.probed
            return 0, perch.probed > perch.replied, not perch.answers, -perch.replied

        rested = sorted((one for one in self._perches.values() if now >= one.probed + one.rest), key=rank)
        chosen = next((one.canary for one in rested if allowed(one.canary)), None)
        if chosen:
            self.note_probe(chosen, now)
        return chosen

    def _hosts(self, replied: bool) -> list[Canary]:
        chosen = (one.canary for one in self._perches.values() if (one.replied > -math.inf) == replied)
        return list({canary.address: canary for canary in chosen}.values())

    def _add(self, canary: Canary) -> _Perch:
        perch = self._perches[canary[:2]] = _Perch(
            canary, 0.0 if ip_address(canary.address) in RESERVED else REST
        )
        return perch
