"""Draws the report's figures in one style, each the size of a column in a paper."""

import io
import math
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import date, timedelta
from typing import Any, cast

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from doqscan.formats.tables import printable
from doqscan.report.blocks import Figure

# The first seven are Okabe and Ito's, for colour-blind readers. The markers serve in black and white.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#333333", "#7b3294", "#8c510a")
MARKERS = "osD^vPX<>"
# What is drawn in several figures has the same place in those two lists in each.
LOOKS = {
    **{name: place for place, name in enumerate(("DoQ", "Do53/UDP", "Do53/TCP", "DoT", "DoH", "DoH3"))},
    "Verified": 0,
    "Responders": 6,
    "Resolving": 7,
    "DoX": 8,
    "Largest operator": 7,
    "All others": 8,
    "Operators": 6,
}
GREY = "#9aa3ad"
MAX_LABEL = 16
MAX_DATES = 4
MAX_MONTHS = 6
BAR_ROWS = 5  # fewer bars do not grow thicker
MAX_MARKED_WEEKS = 26
RARE = 0.2  # of the highest line
STRIP_INCHES = 0.62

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
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
}
# Left out, so that the same numbers give the same bytes.
_METADATA = {"svg": ("Date", "Creator", "Format", "Type"), "pdf": ("CreationDate", "Creator", "Producer")}

Series = Mapping[str, Mapping[date, float | None]]


def plot(
    caption: str, draw: Callable[[Axes], None], data: Iterable[Mapping[str, Any]], *, wide: bool = False
) -> Figure:
    """A figure of whatever `draw` puts on its axes. `data` has the numbers behind it, as rows."""

    def render(format: str) -> bytes:
        image = io.BytesIO()
        with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            canvas = Canvas(figsize=(9.8 if wide else 4.7, 3.0), layout="constrained")
            draw(canvas.add_subplot())
            canvas.savefig(image, format=format, metadata=dict.fromkeys(_METADATA[format]))
        return image.getvalue()

    return Figure(caption, render, list(data), wide)


def weekly_lines(
    caption: str,
    series: Series,
    incomplete: Collection[date],
    *,
    shares: bool = False,
    unit: str = "Addresses",
) -> Figure:
    """Lines join only complete weeks, so that a short scan does not look like a fall."""
    weeks = sorted({week for values in series.values() for week in values})
    label = "Share of resolvers" if shares else unit

    def draw_line(axes: Axes, place: int, name: str, size: float) -> Any:
        look = (place if shares else LOOKS.get(name, place)) % len(COLOURS)
        joined = {week: value for week, value in series[name].items() if week not in incomplete}
        apart = {week: value for week, value in series[name].items() if week in incomplete}
        style: dict[str, Any] = {
            "color": COLOURS[look],
            "marker": MARKERS[look],
            "markersize": size,
            "clip_on": False,
            "in_layout": False,  # an unclipped line without points would claim the corner of the page
        }
        (line,) = axes.plot(*_points(joined), markevery=_marked(list(joined.values())), **style)
        axes.plot(*_points(apart), linestyle="none", markerfacecolor="white", **style)
        return line

    def scale(axes: Axes, headroom: float) -> None:
        axes.set_ylim(0, axes.dataLim.ymax * headroom if axes.dataLim.ymax > 0 else 1)
        if shares:
            axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
        else:
            count_axis(axes)

    def together(axes: Axes) -> None:
        lines = {
            name: draw_line(axes, place, name, _SIZES[min(place, 5)]) for place, name in enumerate(series)
        }
        scale(axes, 1.08)
        axes.set_ylabel(label)
        weekly_axis(axes, weeks, incomplete, lines if len(lines) > 1 or shares else {})

    def in_strips(whole: Axes) -> None:
        canvas = cast(Canvas, whole.figure)
        whole.remove()
        canvas.set_figheight(max(3.0, STRIP_INCHES * len(series) + 0.5))
        strips = canvas.subplots(len(series), sharex=True)
        for place, (axes, name) in enumerate(zip(strips, series, strict=True)):
            draw_line(axes, place, name, _SIZES[2])
            scale(axes, 1.25)
            axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
            axes.tick_params(axis="y", labelsize=7.5)
            axes.set_title(short_label(name), loc="left", fontsize=8.5, pad=2)
            weekly_axis(axes, weeks, incomplete, None if place else {})
        canvas.supylabel(f"{label} (scales differ)", fontsize=9)

    data = (
        {
            "week": week,
            "series": name,
            "share" if shares else unit.lower(): value,
            "complete": week not in incomplete,
        }
        for name, values in series.items()
        for week, value in values.items()
    )
    return plot(caption, in_strips if shares and _crowded(series) else together, data)


def _crowded(series: Series) -> bool:
    """Whether two lines would run along the bottom of a common scale, where they hide each other."""
    peaks = sorted(max(filter(None, values.values()), default=0) for values in series.values())
    return len(peaks) > 2 and peaks[1] < RARE * peaks[-1]


def share_bars(caption: str, counts: Mapping[str, int], whole: int) -> Figure:
    def draw(axes: Axes) -> None:
        bars = axes.barh(list(counts), [count / whole for count in counts.values()], 0.62, color=COLOURS[0])
        axes.bar_label(bars, [f"{count:,} ({count / whole:.0%})" for count in counts.values()], padding=4)
        axes.set_ylim(max(len(counts), BAR_ROWS) - 0.5, -0.5)
        axes.set_xlim(0, 1)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.set_xlabel(f"Share of {whole:,} resolvers")
        axes.tick_params(axis="y", length=0)

    data = ({"name": name, "resolvers": count, "share": count / whole} for name, count in counts.items())
    return plot(caption, draw, data)


def count_axis(axes: Axes) -> None:
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def weekly_axis(
    axes: Axes, weeks: Sequence[date], incomplete: Collection[date], legend: dict[str, Any] | None
) -> None:
    """Labels an x axis of `date.toordinal()` values, shades the incomplete weeks, and adds any legend."""
    first, last = weeks[0].toordinal(), weeks[-1].toordinal()
    ticks = _ticks(weeks[0], weeks[-1])
    axes.set_xticks([day.toordinal() for day in ticks], list(ticks.values()))
    axes.set_xlim(first - 3.5, last + 3.5)
    axes.grid(axis="y")
    shaded = [week.toordinal() for week in weeks if week in incomplete]
    for middle in shaded:
        axes.axvspan(middle - 3.5, middle + 3.5, color=_SHADE, linewidth=0, zorder=0)
    if legend is None or not (legend or shaded):
        return
    labels, handles = [short_label(name) for name in legend], list(legend.values())
    if shaded:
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
