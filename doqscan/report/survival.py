"""The section on how long resolvers live."""

from functools import partial

from asyncpg import Record
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from doqscan.report.blocks import Section, Share, Table
from doqscan.report.charts import COLOURS, plot
from doqscan.report.snapshot import Snapshot

_AGES = (1, 2, 4, 8, 13, 26, 52, 104, 156, 260)  # in weeks: the table's rows
_INTRODUCTION = (
    "An address lives from the week in which it was first seen until it is first gone, or moves. One that is "
    "still there, was not rescanned or opted out counts for as long as it was watched. "
    "Those that the first scan found may be much older than they count here."
)


async def survival(snapshot: Snapshot) -> Section | None:
    ages = await snapshot.fetch("report_survival", **snapshot.span) if snapshot.weeks else []
    if not ages or not ages[-1]["weeks"]:
        return None
    first, last = snapshot.span.values()
    caption = (
        f"Survival of resolvers, by Kaplan and Meier, with its 95% interval. It is of the "
        f"{ages[0]['at_risk']:,} addresses that were first seen from {first} to {last}."
    )
    if snapshot.incomplete:
        caption += " An incomplete week ends the watch on those that it left out."
    oldest = ages[-1]["weeks"]
    rows = [
        [
            age,
            next(row["at_risk"] for row in ages if row["weeks"] >= age),
            sum(row["gone"] for row in ages if row["weeks"] <= age),
            Share(min((row["survival"] for row in ages if row["weeks"] <= age), default=1)),
        ]
        for age in (*(age for age in _AGES if age < oldest), oldest)
    ]
    table = Table(
        "Resolvers that are still there.", ["After weeks", "Watched", "Gone by then", "Survival"], rows
    )
    return Section("Survival", _INTRODUCTION, [plot(caption, partial(_draw, ages), map(dict, ages)), table])


def _draw(ages: list[Record], axes: Axes) -> None:
    weeks = [0, *(row["weeks"] for row in ages)]
    middle, low, high = (
        [1, *(row["survival"] if row[column] is None else row[column] for row in ages)]
        for column in ("survival", "survival_low", "survival_high")
    )
    axes.fill_between(weeks, low, high, step="post", color=COLOURS[0], alpha=0.18, linewidth=0)
    axes.step(weeks, middle, where="post", color=COLOURS[0], clip_on=False)
    axes.set(xlim=(0, weeks[-1]), ylim=(0, 1.02), xlabel="Weeks since first seen", ylabel="Still there")
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 4, 5, 10]))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(axis="y")
