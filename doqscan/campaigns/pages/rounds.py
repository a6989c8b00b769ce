"""Loads every page over every protocol of every resolver in each round, in a shuffled order."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING

from blocklists.addresses import Address
from blocklists.gate import Gate
from doqscan.campaigns.pages.load import Load
from doqscan.campaigns.pages.method import Method
from doqscan.campaigns.pages.settings import PageSettings
from doqscan.campaigns.rounds import Rounds
from doqscan.campaigns.targets import Route, Target

if TYPE_CHECKING:
    from doqscan.campaigns.pages.browser import Browser


class PageLoads(Rounds[PageSettings]):
    """Hands each load to `emit` as it ends. One runs at a time, since two would compete for the processor.

    A key is a URL, an address, a protocol and a position.
    """

    def __init__(
        self,
        targets: Sequence[Target],
        settings: PageSettings,
        gate: Gate,
        vantage: str,
        browsing: Callable[[], AbstractAsyncContextManager[Browser]],
        emit: Callable[[Load], None],
        ca_file: str | None = None,
    ) -> None:
        super().__init__(targets, settings, gate, vantage)
        self._method, self._browsing, self._emit = Method(settings, gate, vantage, ca_file), browsing, emit

    async def _visit(self, targets: list[Target], number: int, done: Container[object]) -> None:
        every_position = range(1, self._settings.loads + 1)
        async with self._browsing() as browser:
            for url, ip, route in self._order(targets, number):
                positions = [each for each in every_position if (url, ip, route.protocol, each) not in done]
                if positions and ip not in self._left_out:
                    with self._measuring(ip):
                        await self._method.load(browser, url, ip, route, number, positions, self._emit)

    def _order(self, targets: list[Target], number: int) -> Iterator[tuple[str, Address, Route]]:
        """The protocols of one page and resolver follow each other, since they are what is compared."""
        chance, pages = self._chance(number), self._settings.pages
        for target in chance.sample(targets, len(targets)):
            for url in chance.sample(pages, len(pages)):
                for route in chance.sample(target.routes, len(target.routes)):
                    yield url, target.ip, route
