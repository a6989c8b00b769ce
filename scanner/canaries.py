"""The endpoints that a scan probes again to learn whether its path still works, and whose turn it is."""

import math
import random
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile

from blocklists.addresses import Address
from scanner.matching.findings import Canary

REST = 60.0  # seconds between two probes to a host
# So that neither the expected hosts nor those of one network, which may leave together, take every place.
MOST, _MOST_EXPECTED, _MOST_IN_A_NETWORK = 256, 64, 80
_STRIKES = 3


@dataclass(eq=False, slots=True)
class CanaryState:
    canary: Canary
    probed: float = -math.inf
    replied: float = -math.inf
    strikes: int = 0  # silences in a row in which it was probed, and which someone else ended

    @property
    def is_sure(self) -> bool:
        """Whether it has replied, and has not since shown that it has left."""
        return self.replied > -math.inf and self.strikes < 2

    def distance(self, other: "CanaryState") -> int:
        """The bits after the prefix that their addresses share."""
        return (int.from_bytes(self.canary.address) ^ int.from_bytes(other.canary.address)).bit_length()


class Canaries:
    """Starts with a sample of the endpoints that are expected to reply, and learns those that do.

    Scans that follow each other can share one. Times are monotonic.
    """

    def __init__(self, endpoints: Iterable[tuple[Address, int]] = ()) -> None:
        self.hosts: dict[bytes, CanaryState] = {}  # by address, from the one that has rested longest
        self._networks: Counter[bytes] = Counter()
        self.expect(endpoints)

    def expect(self, endpoints: Iterable[tuple[Address, int]]) -> None:
        ports = {ip.packed: port for ip, port in endpoints if ip.packed not in self.hosts}
        for address in random.sample(list(ports), min(len(ports), _MOST_EXPECTED)):
            self._add(Canary(address, ports[address], "initial"))
        self.hosts = dict(sorted(self.hosts.items(), key=lambda item: item[1].probed))

    def sure(self, epoch: float) -> tuple[list[Canary], float]:
        """A few that a resume can start with, and when the last was probed. `epoch` makes that Unix time."""
        sure = [each for each in self.hosts.values() if each.is_sure][-16:]
        return [each.canary for each in sure], epoch + sure[-1].probed if sure else 0.0

    def keep(self, allowed: Callable[[bytes], bool]) -> None:
        for address in [each for each in self.hosts if not allowed(each)]:
            self.remove(address)

    def remove(self, address: bytes) -> None:
        if self.hosts.pop(address, None):
            self._networks[network_of(address)] -= 1

    def note_reply(self, canary: Canary, now: float, rare: bool = False) -> None:
        """A `rare` reply, after a long silence, gets a place even if that takes one from another."""
        state = self.hosts.get(canary.address) or self._add(canary)
        if not state and rare:
            alike = (each for each in self.hosts if network_of(each) == network_of(canary.address))
            self.remove(next(alike, next(iter(self.hosts))))
            state = self._add(canary)
        if state:
            if not state.is_sure or canary.probe != "initial":  # the others cost a server nothing
                state.canary = canary
            state.replied, state.strikes = now, 0
            self._note_probe(state, now)

    def strike(self, state: CanaryState) -> None:
        state.strikes += 1
        if state.strikes == _STRIKES:
            self.remove(state.canary.address)

    def are_spanned_by(self, silent: Collection[CanaryState]) -> bool:
        """Whether no sure one lies outside the prefix that these share. Else one network may have left."""
        first, sure = next(iter(silent)), (each for each in self.hosts.values() if each.is_sure)
        return max(map(first.distance, silent)) >= max(map(first.distance, sure), default=0)

    def choose(self, now: float, silent: Sequence[CanaryState]) -> CanaryState | None:
        """The one that has rested longest. After `silent` ones, a sure one far from them goes first."""
        rested = takewhile(lambda state: now >= state.probed + REST, self.hosts.values())

        def promise(state: CanaryState) -> tuple[bool, int]:
            return state.is_sure and not state.strikes, min(map(state.distance, silent))

        chosen = max(rested, key=promise, default=None) if silent else next(rested, None)
        if chosen:
            self._note_probe(chosen, now)
        return chosen

    def _note_probe(self, state: CanaryState, now: float) -> None:
        state.probed, self.hosts[state.canary.address] = now, self.hosts.pop(state.canary.address)

    def _add(self, canary: Canary) -> CanaryState | None:
        if len(self.hosts) < MOST and self._networks[network_of(canary.address)] < _MOST_IN_A_NETWORK:
            self._networks[network_of(canary.address)] += 1
            self.hosts[canary.address] = CanaryState(canary)
        return self.hosts.get(canary.address)


def network_of(address: bytes) -> bytes:
    """Its /16 or /32."""
    return address[: 2 if len(address) == 4 else 4]
