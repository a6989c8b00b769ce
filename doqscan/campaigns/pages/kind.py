"""Page loads as a kind of campaign."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from blocklists.gate import Gate
from doqscan.campaigns.kind import Campaign, Emit, Kind, Plan, tally
from doqscan.campaigns.pages.load import Load
from doqscan.campaigns.pages.programs import Programs
from doqscan.campaigns.pages.settings import PageSettings
from doqscan.campaigns.rounds import Rounds
from doqscan.campaigns.targets import Target

_SECONDS_A_LOAD = 2  # an ordinary page, and the opening and closing of its tab


@dataclass(frozen=True)
class PagePlan(Plan):
    """The addresses of the pages are not known yet."""

    pages: int
    rounds: int
    loads: int  # timed ones
    navigations: int  # those that warm the cache included
    seconds: float  # a guess


class Pages(Kind[PageSettings, Load]):
    settings, table, done, job = PageSettings, "page_loads", "loaded_in_round", "pages"
    follows_answers = True

    def __init__(self, programs: Programs | None = None) -> None:
        """Without `programs` it can be planned, and left to workers."""
        self._programs = programs

    def plan(self, targets: Sequence[Target], settings: PageSettings, gate: Gate) -> PagePlan:
        counts, routes = tally(targets, gate)
        series = len(settings.pages) * routes
        one_round = series * (settings.loads + 1) * _SECONDS_A_LOAD
        return PagePlan(
            *counts,
            pages=len(settings.pages),
            rounds=settings.rounds,
            loads=settings.rounds * series * settings.loads,
            navigations=settings.rounds * series * (settings.loads + 1),
            seconds=(settings.rounds - 1) * max(settings.every, one_round) + one_round,
        )

    def rounds(
        self, campaign: Campaign[PageSettings], gate: Gate, vantage: str, emit: Emit[Load]
    ) -> Rounds[PageSettings]:
        from doqscan.campaigns.pages.browser import browsing  # needs the extra `web`
        from doqscan.campaigns.pages.rounds import PageLoads

        assert self._programs is not None
        browser = partial(browsing, self._programs, gate.contact)
        return PageLoads(
            campaign.targets,
            campaign.settings,
            gate,
            vantage,
            browser,
            lambda load: emit([load]),
            self._programs.ca_file,
        )
