"""Draws the report's figures in one style, each the size of a column in a paper."""

import io
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import date, timedelta
from itertools import cycle
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from doqscan.formats.tables import printable
from doqscan.report.blocks import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart. The markers do it in black and white.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#333333")
MARKERS = "osD^vPX"
GREY = "#9aa3ad"
MAX_LABEL = 16
MAX_DATES = 4
MAX_MONTHS = 6
BAR_ROWS = 5  # fewer bars do not grow thicker
MAX_MARKED_WEEKS = 26

# Each is smaller than the last, so that equal values do not hide each other.
_SIZES = (6, 4.4, 3.8, 3.6, 3.2, 2.8)
_SHADE = "#f6ead9"
_STYLE: dict[str, Any] = {
    "font.size": 9,
    "text.parse_math": False,  # a label may come from a scanned host
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#59636e",
    "axes.axisbelow": True,
    "grid.color": "#e3e6ea",
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "legend.handlelength": 1.6,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
    "svg.hashsalt": "doqscan",
}

Series = Mapping[str, Mapping[date, float | None]]


def plot(caption: str, draw: Callable[[Axes], None], *, wide: bool = False) -> Figure:
    """A figure of whatever `draw` puts on its axes. For several, it can call `axes.inset_axes`."""
    svg = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = Canvas(figsize=(9.8 if wide else 4.7, 3.0), layout="constrained")
        draw(canvas.add_subplot())
        canvas.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return Figure(caption, svg.getvalue(), wide)


def weekly_lines(
    caption: str, series: Series, incomplete: Collection[date], *, shares: bool = False
) -> Figure:
    """Lines join only complete weeks, so that a short scan does not look like a fall."""
    weeks = sorted({week for values in series.values() for week in values})

    def draw(axes: Axes) -> None:
        handles = []
        for values, colour, marker, size in zip(
            series.values(), cycle(COLOURS), cycle(MARKERS), cycle(_SIZES)
        ):
            joined = {week: value for week, value in values.items() if week not in incomplete}
            apart = {week: value for week, value in values.items() if week in incomplete}
            style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": size, "clip_on": False}
            handles += axes.plot(*_points(joined), markevery=_marked(list(joined.values())), **style)
            axes.plot(*_points(apart), linestyle="none", markerfacecolor="white", **style)
        axes.set_ylim(0, max(axes.get_ylim()[1] * 1.03, 0.01 if shares else 1))
        if shares:
            axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
        else:
            count_axis(axes)
        axes.set_ylabel("Share of resolvers" if shares else "Addresses")
        weekly_axis(axes, weeks, incomplete, dict(zip(series, handles, strict=True)))

    return plot(caption, draw)


def share_bars(caption: str, counts: Mapping[str, int], whole: int) -> Figure:
    def draw(axes: Axes) -> None:
        bars = axes.barh(list(counts), [count / whole for count in counts.values()], 0.62, color=COLOURS[0])
        axes.bar_label(bars, [f"{count:,} ({count / whole:.0%})" for count in counts.values()], padding=4)
        axes.set_ylim(max(len(counts), BAR_ROWS) - 0.5, -0.5)
        axes.set_xlim(0, 1)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.set_xlabel(f"Share of {whole:,} resolvers")
        axes.tick_params(axis="y", length=0)

    return plot(caption, draw)


def count_axis(axes: Axes) -> None:
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def weekly_axis(
    axes: Axes, weeks: Sequence[date], incomplete: Collection[date], legend: dict[str, Any]
) -> None:
    """Labels an x axis of `date.toordinal()` values, shades the incomplete weeks, and adds the legend."""
    first, last = weeks[0].toordinal(), weeks[-1].toordinal()
    ticks = _ticks(weeks[0], weeks[-1])
    axes.set_xticks([day.toordinal() for day in ticks], list(ticks.values()))
    axes.set_xlim(first - 3.5, last + 3.5)
    axes.grid(axis="y")
    labels, handles = [short_label(name) for name in legend], list(legend.values())
    if shaded := [week.toordinal() for week in weeks if week in incomplete]:
        for middle in shaded:
            axes.axvspan(middle - 3.5, middle + 3.5, color=_SHADE, linewidth=0, zorder=0)
        labels, handles = [*labels, "Incomplete"], [*handles, Patch(color=_SHADE)]
    fitting = 4 if max(map(len, labels)) <= 10 else 3
    columns = math.ceil(len(labels) / math.ceil(len(labels) / fitting))
    axes.figure.legend(handles, labels, loc="outside upper center", ncols=columns)


def _ticks(first: date, last: date) -> dict[date, str]:
    """Mondays for a few weeks, and the first days of round months for longer."""
    months = range(12 * first.year + first.month, 12 * last.year + last.month)
    if len(months) < MAX_DATES:
        weeks = (last - first).days // 7 + 1
        mondays = (first + timedelta(weeks=n) for n in range(0, weeks, math.ceil(weeks / MAX_DATES)))
        return {day: day.isoformat() for day in mondays}
    least = len(months) / MAX_MONTHS
    step = next((step for step in (1, 2, 3, 6) if step >= least), 12 * math.ceil(least / 12))
    days = (date(month // 12, month % 12 + 1, 1) for month in months if month % step == 0)
    return {day: f"{day:%Y-%m}" for day in days}


def _points(values: Mapping[date, float | None]) -> tuple[list[int], list[float]]:
    return [week.toordinal() for week in values], [math.nan if y is None else y for y in values.values()]


def _marked(values: Sequence[float | None]) -> list[int]:
    """Thins out the markers of a long line, but for those that no line would show."""
    step = max(math.ceil(len(values) / MAX_MARKED_WEEKS), 1)
    return [index for index in range(len(values)) if index % step == 0 or values[index - 1] is None]


def short_label(text: str) -> str:
    text = printable(text)
    return text if len(text) <= MAX_LABEL else f"{text[: MAX_LABEL - 1]}…"
