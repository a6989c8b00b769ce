"""The time between two signs of life on a path, and whether chance can explain it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from scanner.canaries import CanaryState
from scanner.targets.stretches import Stretches

NEAREST, AFTER = 16, 64  # other silences, from which the rate of replies is taken
_SHORTEST = 1.5  # seconds. Below that, networks that reply in bursts would pass for outages


@dataclass(eq=False, slots=True)
class Silence:
    steps: int = 0  # that were swept in it
    seconds: float = 0.0
    heard: bool = False  # a new responder ended it, and not a canary
    again: bool = False  # its steps have failed before
    unwatched: bool = False  # unless it has failed
    failed: bool = False
    stretches: Stretches = field(default_factory=Stretches)  # whose replies it may have cost, until judged
    # Times are monotonic, so the rest is not stored.
    began: float = -math.inf
    ended: float = math.inf
    missed: list[tuple[float, CanaryState]] = field(default_factory=list)  # when each canary was probed

    @property
    def is_long(self) -> bool:
        return self.seconds > _SHORTEST

    def to_json(self, failed: bool) -> list[Any]:
        flags = self.heard, self.again, self.unwatched, self.failed or failed
        return [self.steps, round(self.seconds, 1), *flags, list(map(list, self.stretches.within()))]

    def witnesses(self, until: float = math.inf) -> set[CanaryState]:
        """The canaries that were silent by then, less those that may simply have left."""
        return {each for at, each in self.missed if at <= until and (each.is_sure or each.replied > at)}

    def chance(self, before: Sequence["Silence"], after: Sequence["Silence"]) -> float:
        """That so many steps hold no responder. The order is random, so they come at a steady rate.

        Hosts may leave, so the rate is that of the later silences, and earlier ones only make up for too few.
        """
        if not self.is_long or not self.steps:
            return 1.0
        cap = self.steps / 4  # or one outage would explain the next
        later = self._against(
            sum(each.heard and each.steps < cap for each in after),
            sum(min(each.steps, cap) for each in after),
        )
        (heard, steps), (heard_before, steps_before) = _total(after), _total(before[len(after) - NEAREST :])
        if len(after) >= NEAREST or heard_before * steps > 4 * (heard + 2) * steps_before:  # they have left
            return min(later, self._against(heard, steps))
        return min(later, self._against(heard + heard_before, steps + steps_before))

    def _against(self, responders: int, steps: float) -> float:
        """The chance that all of them fall into those other steps, and none into these."""
        return ((steps + 1) / (steps + 1 + self.steps)) ** responders


def _total(silences: Sequence[Silence]) -> tuple[int, int]:
    """Their responders and their steps."""
    return sum(each.heard for each in silences), sum(each.steps for each in silences)
