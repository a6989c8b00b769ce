"""The section on resolvers that come and go."""

from collections.abc import Collection
from datetime import date
from functools import partial
from typing import Any

from asyncpg import Record
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from doqscan.report.blocks import Cell, Flagged, Section, Table
from doqscan.report.charts import COLOURS, GREY, count_axis, plot, weekly_axis
from doqscan.report.snapshot import Snapshot, week_cell, week_phrase

MAX_OPERATORS = 30

_CHANGES = {
    "net": "Net change",
    "appeared": "Appeared",
    "gone": "Gone",
    "moved": "Moved",
    "changed": "Changed",
}
_FATES = {"stayed": "Stayed", "appeared": "Appeared", "gone": "Gone", "not_rescanned": "Not rescanned"}
_INTRODUCTION = (
    "Each week against the scanned week before it. A resolver is gone only if a finished scan covered it, "
    "with a probe that it had answered, and missed it. One that opted out counts as not rescanned."
)
_CAVEAT = "After an incomplete week, the resolvers that it left out count as appeared."
_DOUBTFUL = {"facecolor": "white", "edgecolor": COLOURS[0], "hatch": "////", "linewidth": 0.6}


async def churn(snapshot: Snapshot) -> Section | None:
    # Everything "appears" in the first week, which says nothing.
    weeks = [week for week in snapshot.verified_weeks if week["previous_week"]]
    if not weeks:
        return None
    incomplete = {week["week"] for week in snapshot.all_weeks if not week["complete"]}
    inflated = {week["week"] for week in weeks if week["previous_week"] in incomplete}
    data = (
        {key: week[key] for key in ("week", *_FATES, "complete")}
        | {"after_incomplete": week["week"] in inflated}
        for week in weeks
    )
    return Section(
        "Churn",
        f"{_INTRODUCTION} {_CAVEAT}" if inflated else _INTRODUCTION,
        [
            plot("Resolvers gained and lost.", partial(_draw, weeks, snapshot.incomplete, inflated), data),
            Table(
                "What became of resolver addresses, latest week first.",
                ["Week", *_FATES.values()],
                [_row(week, inflated) for week in reversed(weeks)],
                shown=8,
            ),
            *await _operators(snapshot, weeks[-1]),
        ],
    )


async def _operators(snapshot: Snapshot, week: Record) -> list[Table]:
    """Since the last complete week, as the page's headline is."""
    complete = (
        each["week"] for each in snapshot.all_weeks if each["complete"] and each["week"] < week["week"]
    )
    since = max(complete, default=week["previous_week"])
    found = await snapshot.fetch("report_changes", since=since, week=week["week"])
    rows: list[list[Cell]] = [
        [row["operator"] or "Unknown", *(row[key] for key in _CHANGES)] for row in found[:MAX_OPERATORS]
    ]
    if rest := found[MAX_OPERATORS:]:
        rows.append([f"{len(rest):,} more", *(sum(row[key] for row in rest) for key in _CHANGES)])
    caption = (
        f"The operators behind the change from {since} to {week_phrase(week)}, "
        "the largest change first. A resolver that moved counts here once, and above as gone and as "
        "appeared. Opt-outs are left out."
    )
    return [Table(caption, ["Operator", *_CHANGES.values()], rows, wide=True, shown=8)] if rows else []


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
    count_axis(axes)
    # Out to the next tick on either side, or few losses beside many gains would have no scale.
    low, high = axes.get_ylim()
    ticks = axes.yaxis.get_major_locator().tick_values(min(low, -1), max(high, 1))
    axes.set_yticks(
        ticks, [f"{abs(tick):,.0f}" if tick >= 0 else f"\N{MINUS SIGN}{-tick:,.0f}" for tick in ticks]
    )
    axes.set_ylim(ticks[0], ticks[-1])
    axes.set_ylabel("Addresses")
    weekly_axis(axes, [week["week"] for week in weeks], incomplete, legend)
