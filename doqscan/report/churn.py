"""The section on resolvers that come and go."""

from collections.abc import Collection
from datetime import date
from functools import partial
from itertools import pairwise
from typing import Any

from asyncpg import Record
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from doqscan.report.blocks import Cell, Flagged, Section, Table
from doqscan.report.charts import COLOURS, GREY, count_axis, plot, weekly_axis
from doqscan.report.snapshot import Snapshot, week_cell

_FATES = {"stayed": "Stayed", "appeared": "Appeared", "gone": "Gone", "not_rescanned": "Not rescanned"}
_INTRODUCTION = (
    "Each week against the scanned week before it. A resolver is gone only if a finished scan covered it, "
    "with a probe that it had answered, and missed it. One that opted out counts as not rescanned."
)
_CAVEAT = "After an incomplete week, the resolvers that it left out count as appeared."
_DOUBTFUL = {"facecolor": "white", "edgecolor": COLOURS[0], "hatch": "////", "linewidth": 0.6}


async def churn(snapshot: Snapshot) -> Section | None:
    # Everything "appears" in the first week, which says nothing.
    weeks = snapshot.verified_weeks[1:]
    if not weeks:
        return None
    inflated = {week["week"] for before, week in pairwise(snapshot.verified_weeks) if not before["complete"]}
    return Section(
        "Churn",
        f"{_INTRODUCTION} {_CAVEAT}" if inflated else _INTRODUCTION,
        [
            plot("Resolvers gained and lost.", partial(_draw, weeks, snapshot.incomplete, inflated)),
            Table(
                "What became of resolver addresses, latest week first.",
                ["Week", *_FATES.values()],
                [_row(week, inflated) for week in reversed(weeks)],
                shown=8,
            ),
        ],
    )


def _row(week: Record, inflated: Collection[date]) -> list[Cell]:
    follows = week["complete"] and week["week"] in inflated
    label = Flagged(week["week"], "after incomplete") if follows else week_cell(week)
    return [label, *(week[fate] for fate in _FATES)]


def _draw(weeks: list[Record], incomplete: Collection[date], inflated: Collection[date], axes: Axes) -> None:
    days = [week["week"].toordinal() for week in weeks]
    gone = [-week["gone"] for week in weeks]
    bars = {
        "appeared": axes.bar(days, [week["appeared"] for week in weeks], 4.5, color=COLOURS[0]),
        "gone": axes.bar(days, gone, 4.5, color=COLOURS[3]),
        "not_rescanned": axes.bar(days, [-week["not_rescanned"] for week in weeks], 4.5, gone, color=GREY),
    }
    legend: dict[str, Any] = {
        _FATES[fate]: Patch(color=drawn[0].get_facecolor()) for fate, drawn in bars.items()
    }
    for week, bar in zip(weeks, bars["appeared"], strict=True):
        if week["week"] in inflated:
            bar.set(**_DOUBTFUL)
            legend["After incomplete"] = bar
    axes.axhline(0, color="black", linewidth=0.6)
    axes.use_sticky_edges = False
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, -1), max(high, 1))
    axes.set_ylabel("Addresses")
    count_axis(axes)
    weekly_axis(axes, [week["week"] for week in weeks], incomplete, legend)
