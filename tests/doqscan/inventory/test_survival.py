"""Survival, against SciPy's estimate from lifetimes that the test itself deals out."""

import random

import pytest
from scipy import stats

from tests.inventories import opt_out, rows, scan, suspect

ESTIMATE = "SELECT weeks, survival, survival_low, survival_high FROM resolver_survival"


def by_scipy(lifetimes):
    """Takes (weeks, whether it is gone) for each address."""
    ages, gone = zip(*lifetimes, strict=True)
    curve = stats.ecdf(stats.CensoredData.right_censored(ages, [not each for each in gone])).sf
    with pytest.warns(RuntimeWarning, match="undefined"):  # at age 0, where nobody is gone yet
        low, high = curve.confidence_interval(method="log-log")
    columns = zip(curve.quantiles, curve.probabilities, low.probabilities, high.probabilities, strict=True)
    return [
        pytest.approx((age, share, *(ends if 0 < share < 1 else (None, None))))
        for age, share, *ends in columns
    ]


async def test_it_is_kaplan_and_meiers_estimate(inventory):
    chance, weeks = random.Random(1), (0, 1, 2, 4, 5, 6, 9)
    present, lifetimes, before = {}, [], None  # by host: its first week
    for number in weeks:
        endings = {
            host: chance.choices(["stays", "gone", "blocked", "opts out"], [14, 4, 1, 1])[0]
            for host in present
        }
        for host, ending in endings.items():
            if ending != "stays":
                lifetimes.append(
                    ((number if ending == "gone" else before) - present.pop(host), ending == "gone")
                )
            if ending == "opts out":
                await opt_out(inventory, host)
        present |= dict.fromkeys(range(20 * number + 1, 20 * number + 21), number)
        await scan(
            inventory,
            number,
            list(present),
            less=[h for h in endings if endings[h] in ("blocked", "opts out")],
        )
        before = number
    lifetimes += [(weeks[-1] - first, False) for first in present.values()]
    await scan(inventory, 3, [999])  # an outage of ours, which kills nobody
    await suspect(inventory, 3)
    assert await rows(inventory, ESTIMATE) == by_scipy(lifetimes)


async def test_an_address_lives_once_and_the_curve_can_reach_zero(inventory):
    for number, (found, blocked) in enumerate([([1, 2, 3], []), ([1], [3]), ([2, 3], []), ([], [])]):
        await scan(inventory, number, found, less=blocked)
    assert await rows(
        inventory, "SELECT weeks, at_risk, gone, censored, survival FROM resolver_survival"
    ) == [
        (0, 3, 0, 1, 1),
        (1, 2, 1, 0, 0.5),
        (2, 1, 1, 0, 0),
    ]
