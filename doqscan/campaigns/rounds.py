"""Measures every target once in each round, in a shuffled order and on a schedule."""

import asyncio
import logging
import random
from collections import Counter
from collections.abc import Awaitable, Callable, Container, Iterator, Sequence
from time import monotonic

from blocklists.addresses import Address
from blocklists.gate import Gate
from doqscan.measure.method import Method
from doqscan.measure.plan import allowed, make_plan
from doqscan.measure.sample import Sample
from doqscan.measure.settings import CampaignSettings, MeasureSettings
from doqscan.measure.targets import Route, Target
from verifier.failures import AttemptFailed
from verifier.record import Failure
from verifier.tasks import together

log = logging.getLogger(__name__)

ON_TIME = 0.1  # of the interval


def next_due(due: float, started: float, every: float) -> float:
    """A round that started late moves all later ones, so that no lost time is made up in a burst."""
    return (due if started - due <= ON_TIME * every else started) + every


async def run_rounds(settings: CampaignSettings, run_round: Callable[[int], Awaitable[None]]) -> None:
    due = monotonic()
    for number in range(1, settings.rounds + 1):
        if (pause := due - monotonic()) > 1:
            log.info("round %d of %d starts in %.0f s", number, settings.rounds, pause)
        await asyncio.sleep(pause)
        due = next_due(due, monotonic(), settings.every)
        await run_round(number)


def shuffler(settings: CampaignSettings, vantage: str, round: int) -> random.Random:
    # Vantage points differ in their order, so that they seldom meet at a resolver.
    return random.Random(None if settings.seed is None else f"{settings.seed} {vantage} {round}")


class Measurement:
    """Hands the samples of each connection to `emit` as it ends. The gate must be open."""

    def __init__(
        self,
        targets: Sequence[Target],
        settings: MeasureSettings,
        gate: Gate,
        vantage: str,
        emit: Callable[[Sequence[Sample]], None],
    ) -> None:
        gate.require_contact(make_plan(targets, settings, gate).public)
        self.local_errors: Counter[str] = Counter()  # measurements that our own trouble prevented, by cause
        self._targets, self._settings, self._gate, self._vantage = targets, settings, gate, vantage
        self._emit = emit
        self._place = "from here"
        self._method = Method(settings, gate, vantage)

    async def run(self) -> None:
        await run_rounds(self._settings, self.run_round)

    async def run_round(self, number: int, done: Container[tuple[Address, str]] = ()) -> None:
        """Leaves out the addresses and protocols in `done`."""
        # An exclusion that has been lifted since the last round adds to the addresses.
        self._gate.require_contact(make_plan(self._targets, self._settings, self._gate).public)
        waiting = self._order(number)
        before = self.local_errors.copy()

        async def work() -> None:
            for ip, routes in waiting:
                await self._visit(ip, [route for route in routes if (ip, route.protocol) not in done], number)

        await together(work() for _ in range(self._settings.concurrency))
        for cause, count in (self.local_errors - before).items():
            some = f"{count:,} measurement{'s' * (count != 1)}"
            log.warning("round %d: %s could not be made %s: %s", number, some, self._place, cause)

    def _order(self, number: int) -> Iterator[tuple[Address, list[Route]]]:
        chance = shuffler(self._settings, self._vantage, number)
        targets = allowed(self._targets, self._gate)
        chance.shuffle(targets)
        return iter([(target.ip, chance.sample(target.routes, len(target.routes))) for target in targets])

    async def _visit(self, ip: Address, routes: Sequence[Route], number: int) -> None:
        for route in routes:
            try:
                samples = await self._method.measure(ip, route, number)
            except AttemptFailed as error:
                if error.failure is Failure.EXCLUDED:
                    log.info("%s is excluded now, and is left out", ip)
                    return
                self.local_errors[error.detail] += 1
            else:
                self._emit(samples)
