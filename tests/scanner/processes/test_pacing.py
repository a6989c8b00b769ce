"""The pacer, on a simulated clock."""

import random
from bisect import bisect_left

import pytest

from scanner.processes.pacing import Pacer


def departures(pacer, seconds, stalls=(), start=1000.0):
    """The time of each probe, for a sender that oversleeps a little, and by much at the given times."""
    late, stalls = random.Random(1), list(stalls)
    now, times = start, []
    while now < start + seconds:
        if stalls and now >= start + stalls[0][0]:
            now += stalls.pop(0)[1]
        count = pacer.batch_size()
        if wait := pacer.take(count, now):
            now += wait + late.uniform(0.00005, 0.002)
        else:
            times += [now] * count
    return times


def busiest(times, window):
    return max(bisect_left(times, time + window) - bisect_left(times, time) for time in set(times))


@pytest.mark.parametrize("rate", [1, 100, 10_000, 200_000])
def test_the_rate_is_held_in_spite_of_late_wake_ups(rate):
    assert len(departures(Pacer(rate), 10)) == pytest.approx(10 * rate, rel=0.005)


@pytest.mark.parametrize("rate", [100, 10_000, 200_000])
def test_neither_the_start_nor_a_stall_is_followed_by_a_burst(rate):
    assert busiest(departures(Pacer(rate), 3, stalls=[(1, 0.7)]), 0.1) <= 1.35 * rate * 0.1


def test_one_probe_a_second_stays_evenly_spaced_after_a_stall():
    assert busiest(departures(Pacer(1), 20, stalls=[(3, 5.5)]), 0.97) == 1


def test_a_new_rate_holds_at_once():
    pacer = Pacer(0.01)
    assert pacer.take(1, 50.0) == 0
    assert pacer.take(1, 51.0) == pytest.approx(99)
    pacer.rate = 10
    assert pacer.take(1, 51.0) == 0
