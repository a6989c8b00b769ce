"""Runs the rounds of a campaign at one vantage point, on a schedule."""

import asyncio
import logging
import random
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from time import monotonic
from typing import Generic

from blocklists.addresses import Address
from blocklists.gate import Gate
from doqscan.campaigns.settings import Settings
from doqscan.campaigns.targets import Target, allowed, count_public
from verifier.failures import AttemptFailed
from verifier.record import Failure

log = logging.getLogger(__name__)

ON_TIME = 0.1  # of the interval


def next_due(due: float, started: float, every: float) -> float:
    """A round that started late moves all later ones, so that no lost time is made up in a burst."""
    return (due if started - due <= ON_TIME * every else started) + every


class Rounds(ABC, Generic[Settings]):
    """The gate must be open."""

    def __init__(self, targets: Sequence[Target], settings: Settings, gate: Gate, vantage: str) -> None:
        self.local_errors: Counter[str] = Counter()  # measurements that our own trouble prevented, by cause
        self._place = "from here"
        self._targets, self._settings, self._gate, self._vantage = targets, settings, gate, vantage
        self._left_out: set[Address] = set()  # of this round
        self._allowed()

    async def run(self) -> None:
        due, rounds = monotonic(), self._settings.rounds
        for number in range(1, rounds + 1):
            if (pause := due - monotonic()) > 1:
                log.info("round %d of %d starts in %.0f s", number, rounds, pause)
            await asyncio.sleep(pause)
            due = next_due(due, monotonic(), self._settings.every)
            await self.run_round(number)

    async def run_round(self, number: int, done: Container[object] = ()) -> None:
        """Leaves out the rows whose keys are in `done`."""
        before, self._left_out = self.local_errors.copy(), set()
        await self._visit(self._allowed(), number, done)
        for cause, count in (self.local_errors - before).items():
            some = f"{count:,} measurement{'s' * (count != 1)}"
            log.warning("round %d: %s could not be made %s: %s", number, some, self._place, cause)

    @abstractmethod
    async def _visit(self, targets: list[Target], number: int, done: Container[object]) -> None:
        """Makes each measurement in `_measuring`, and none at an address in `_left_out`."""

    def _allowed(self) -> list[Target]:
        # An exclusion that has been lifted since the last round adds to the addresses.
        targets = allowed(self._targets, self._gate)
        self._gate.require_contact(count_public(targets))
        return targets

    def _chance(self, number: int) -> random.Random:
        # Vantage points differ in their order, so that they seldom meet at a resolver.
        seed = self._settings.seed
        return random.Random(None if seed is None else f"{seed} {self._vantage} {number}")

    @contextmanager
    def _measuring(self, ip: Address) -> Iterator[None]:
        """An exclusion or our own trouble ends the block, and is no result."""
        try:
            yield
        except AttemptFailed as error:
            if error.failure is Failure.EXCLUDED:
                log.info("%s is excluded now, and is left out", ip)
                self._left_out.add(ip)
            else:
                self.local_errors[error.detail] += 1
