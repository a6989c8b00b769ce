"""Measures every target once in each round, in a shuffled order."""

from collections.abc import Container, Sequence

from blocklists.gate import Gate
from doqscan.campaigns.kind import Emit
from doqscan.campaigns.queries.method import Method
from doqscan.campaigns.queries.sample import Sample
from doqscan.campaigns.queries.settings import MeasureSettings
from doqscan.campaigns.rounds import Rounds
from doqscan.campaigns.targets import Target
from verifier.tasks import together


class Measurement(Rounds[MeasureSettings]):
    """Hands the samples of each connection to `emit` as it ends. A key is an address and a protocol."""

    def __init__(
        self,
        targets: Sequence[Target],
        settings: MeasureSettings,
        gate: Gate,
        vantage: str,
        emit: Emit[Sample],
    ) -> None:
        super().__init__(targets, settings, gate, vantage)
        self._method, self._emit = Method(settings, gate, vantage), emit

    async def _visit(self, targets: list[Target], number: int, done: Container[object]) -> None:
        chance = self._chance(number)
        chance.shuffle(targets)
        waiting = iter([(target.ip, chance.sample(target.routes, len(target.routes))) for target in targets])

        async def work() -> None:
            for ip, routes in waiting:
                for route in routes:
                    if ip not in self._left_out and (ip, route.protocol) not in done:
                        with self._measuring(ip):
                            self._emit(await self._method.measure(ip, route, number))

        await together(work() for _ in range(self._settings.concurrency))
