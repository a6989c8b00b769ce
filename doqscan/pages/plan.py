"""What a campaign of page loads would do, worked out before it sends anything."""

from collections.abc import Sequence
from dataclasses import dataclass

from blocklists.gate import Gate
from blocklists.reserved import RESERVED
from doqscan.measure.plan import allowed
from doqscan.measure.targets import Target
from doqscan.pages.settings import PageSettings

_SECONDS_A_LOAD = 2  # an ordinary page, and the opening and closing of its tab


@dataclass(frozen=True)
class Plan:
    """For one vantage point. The addresses are those of resolvers: the pages' are not known yet."""

    addresses: int  # after exclusions
    excluded: int
    public: int
    pages: int
    rounds: int
    loads: int  # timed ones
    navigations: int  # those that warm the cache included
    seconds: float  # a guess


def make_plan(targets: Sequence[Target], settings: PageSettings, gate: Gate) -> Plan:
    kept = allowed(targets, gate)
    series = len(settings.pages) * sum(len(target.routes) for target in kept)
    one_round = series * (settings.loads + 1) * _SECONDS_A_LOAD
    return Plan(
        addresses=len(kept),
        excluded=len(targets) - len(kept),
        public=sum(target.ip not in RESERVED for target in kept),
        pages=len(settings.pages),
        rounds=settings.rounds,
        loads=settings.rounds * series * settings.loads,
        navigations=settings.rounds * series * (settings.loads + 1),
        seconds=(settings.rounds - 1) * max(settings.every, one_round) + one_round,
    )
