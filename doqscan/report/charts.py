"""Draws the report's figures in one style, each the size of a column in a paper."""

import io
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import date
from itertools import cycle
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from doqscan.report.blocks import Figure
from doqscan.tables import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart. The markers do it in black and white.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#333333")
MARKERS = "osD^vPX"
GREY = "#9aa3ad"
MAX_LABEL = 16
MAX_DATES = 4
MAX_MARKED_WEEKS = 26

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
        for values, colour, marker in zip(series.values(), cycle(COLOURS), cycle(MARKERS)):
            joined = {week: value for week, value in values.items() if week not in incomplete}
            apart = {week: value for week, value in values.items() if week in incomplete}
            style: dict[str, Any] = {"color": colour, "marker": marker, "clip_on": False}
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
        axes.invert_yaxis()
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
    step = 7 * math.ceil(((last - first) // 7 + 1) / MAX_DATES)
    ticks = range(first, last + 1, step)
    axes.set_xticks(ticks, [date.fromordinal(tick).isoformat() for tick in ticks])
    axes.set_xlim(first - 3.5, last + 3.5)
    axes.grid(axis="y")
    labels, handles = [_label(name) for name in legend], list(legend.values())
    if shaded := [week.toordinal() for week in weeks if week in incomplete]:
        for middle in shaded:
            axes.axvspan(middle - 3.5, middle + 3.5, color=_SHADE, linewidth=0, zorder=0)
        labels, handles = [*labels, "Incomplete"], [*handles, Patch(color=_SHADE)]
    fitting = 4 if max(map(len, labels)) <= 10 else 3
    columns = math.ceil(len(labels) / math.ceil(len(labels) / fitting))
    axes.figure.legend(handles, labels, loc="outside upper center", ncols=columns)


def _points(values: Mapping[date, float | None]) -> tuple[list[int], list[float]]:
    return [week.toordinal() for week in values], [math.nan if y is None else y for y in values.values()]


def _marked(values: Sequence[float | None]) -> list[int]:
    """Thins out the markers of a long line, but for those that no line would show."""
    step = max(math.ceil(len(values) / MAX_MARKED_WEEKS), 1)
    return [index for index in range(len(values)) if index % step == 0 or values[index - 1] is None]


def _label(text: str) -> str:
    text = printable(text)
    return text if len(text) <= MAX_LABEL else f"{text[: MAX_LABEL - 1]}…"
