"""Stretches behave as the set of their steps."""

import random
from itertools import pairwise

import pytest

from scanner.targets.stretches import Stretches


@pytest.mark.parametrize("seed", range(20))
def test_they_equal_a_plain_set(seed):
    chance, stretches, steps = random.Random(seed), Stretches(), set()
    for _ in range(60):
        start, stop, inside = chance.randrange(40), chance.randrange(40), chance.random() < 0.5
        stretches.mark(start, stop, inside)
        steps = steps | set(range(start, stop)) if inside else steps - set(range(start, stop))
        low, high = chance.randrange(42), chance.randrange(42)
        within, wanted = stretches.within(low, high), sorted(steps & set(range(low, high)))
        assert [step for each in within for step in range(*each)] == wanted
        assert all(a < b for a, b in pairwise(edge for each in within for edge in each))
        assert (stretches.count(low, high), low in stretches) == (len(wanted), low in steps)
        assert bool(stretches) == bool(steps)
        assert stretches.following(low) == next(iter(stretches.within(low)), None)
