"""Loads every page over every protocol of every resolver in each round, in a shuffled order."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, aclosing
from typing import TYPE_CHECKING

from blocklists.addresses import Address
from blocklists.gate import Gate
from doqscan.measure.plan import allowed
from doqscan.measure.rounds import run_rounds, shuffler
from doqscan.measure.targets import Route, Target
from doqscan.pages.load import Load
from doqscan.pages.method import Method
from doqscan.pages.settings import PageSettings
from verifier.failures import AttemptFailed
from verifier.record import Failure

if TYPE_CHECKING:
    from doqscan.pages.browser import Browser

log = logging.getLogger(__name__)

Key = tuple[str, Address, str, int]  # of a load in its round: URL, resolver, protocol, position


class PageLoads:
    """Hands each load to `emit` as it ends. One runs at a time, since two would compete for the processor."""

    def __init__(
        self,
        targets: Sequence[Target],
        settings: PageSettings,
        gate: Gate,
        vantage: str,
        browsing: Callable[[], AbstractAsyncContextManager[Browser]],
        emit: Callable[[Load], None],
    ) -> None:
        self.local_errors: Counter[str] = Counter()  # series of loads that our own trouble ended, by cause
        self._targets, self._settings, self._gate, self._vantage = targets, settings, gate, vantage
        self._browsing, self._emit = browsing, emit
        self._method = Method(settings, gate, vantage)

    async def run(self) -> None:
        await run_rounds(self._settings, self.run_round)

    async def run_round(self, number: int, done: Container[Key] = ()) -> None:
        """Leaves out the loads in `done`."""
        left_out: set[Address] = set()
        every_position = range(1, self._settings.loads + 1)
        async with self._browsing() as browser:
            for url, ip, route in self._order(number):
                positions = [each for each in every_position if (url, ip, route.protocol, each) not in done]
                if ip in left_out or not positions:
                    continue
                try:
                    async with aclosing(
                        self._method.loads(browser, url, ip, route, number, positions)
                    ) as loads:
                        async for load in loads:
                            self._emit(load)
                except AttemptFailed as error:
                    if error.failure is Failure.EXCLUDED:
                        log.info("%s is excluded now, and is left out", ip)
                        left_out.add(ip)
                    else:
                        log.warning("%s cannot be asked over %s from here: %s", ip, route.protocol, error)
                        self.local_errors[error.detail] += 1

    def _order(self, number: int) -> Iterator[tuple[str, Address, Route]]:
        """The protocols of one page and resolver follow each other, since they are what is compared."""
        chance, pages = shuffler(self._settings, self._vantage, number), self._settings.pages
        targets = allowed(self._targets, self._gate)
        for target in chance.sample(targets, len(targets)):
            for url in chance.sample(pages, len(pages)):
                for route in chance.sample(target.routes, len(target.routes)):
                    yield url, target.ip, route
