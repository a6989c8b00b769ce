"""What a measurement would send, worked out before it sends anything."""

from collections.abc import Sequence
from dataclasses import dataclass

from blocklists.gate import Gate
from blocklists.reserved import RESERVED
from doqscan.measure.settings import MeasureSettings
from doqscan.measure.targets import Target


@dataclass(frozen=True)
class Plan:
    """For one vantage point. A server that has to be asked in another way gets a few more queries."""

    addresses: int  # after exclusions
    excluded: int
    public: int
    rounds: int
    measurements: int  # one for each address, protocol and round
    queries: int  # those that warm the cache included
    seconds: float  # until the last round starts, at least


def allowed(targets: Sequence[Target], gate: Gate) -> list[Target]:
    # While the gate is paused, counting too many is the safe side.
    excluded = gate.current() or ()
    return [target for target in targets if target.ip not in excluded]


def make_plan(targets: Sequence[Target], settings: MeasureSettings, gate: Gate) -> Plan:
    kept = allowed(targets, gate)
    measurements = settings.rounds * sum(len(target.routes) for target in kept)
    return Plan(
        addresses=len(kept),
        excluded=len(targets) - len(kept),
        public=sum(target.ip not in RESERVED for target in kept),
        rounds=settings.rounds,
        measurements=measurements,
        queries=measurements * sum(map(len, settings.names())),
        seconds=(settings.rounds - 1) * settings.every,
    )
