"""Single queries as a kind of campaign."""

from collections.abc import Sequence
from dataclasses import dataclass

from blocklists.gate import Gate
from doqscan.campaigns.kind import Campaign, Emit, Kind, Plan, tally
from doqscan.campaigns.queries.sample import Sample
from doqscan.campaigns.queries.settings import MeasureSettings
from doqscan.campaigns.rounds import Rounds
from doqscan.campaigns.targets import Target


@dataclass(frozen=True)
class MeasurePlan(Plan):
    """A server that has to be asked in another way gets a few more queries."""

    rounds: int
    measurements: int  # one for each address, protocol and round
    queries: int  # those that warm the cache included
    seconds: float  # until the last round starts, at least


class Queries(Kind[MeasureSettings, Sample]):
    settings, table, done, job = MeasureSettings, "samples", "measured_in_round", "round"

    def plan(self, targets: Sequence[Target], settings: MeasureSettings, gate: Gate) -> MeasurePlan:
        counts, routes = tally(targets, gate)
        return MeasurePlan(
            *counts,
            rounds=settings.rounds,
            measurements=settings.rounds * routes,
            queries=settings.rounds * routes * sum(map(len, settings.names())),
            seconds=(settings.rounds - 1) * settings.every,
        )

    def rounds(
        self, campaign: Campaign[MeasureSettings], gate: Gate, vantage: str, emit: Emit[Sample]
    ) -> Rounds[MeasureSettings]:
        from doqscan.campaigns.queries.rounds import Measurement

        return Measurement(campaign.targets, campaign.settings, gate, vantage, emit)
