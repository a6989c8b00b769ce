"""Draws the measurement's figures: medians as a shaded grid, and cumulative distributions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import PercentFormatter

from doqscan.report.adoption import PROTOCOL_NAMES
from doqscan.report.blocks import Figure
from doqscan.report.charts import COLOURS, LOOKS, plot, short_label

SHARES = [step / 200 for step in range(201)]  # at which a distribution is given
ROW_INCHES = 0.36

# The dashes show lines that coincide.
_DASHES = {"do53_tcp": (4, 2), "doh": (1.5, 1.5), "doh3": (5, 1.5, 1, 1.5)}
_SHADES = LinearSegmentedColormap.from_list("ms", ["#f3f8fc", "#5aa9d6"])
_BULK, _TAIL = SHARES.index(0.8), SHARES.index(0.98)

Grid = Sequence[tuple[str, Mapping[str, float | None]]]


def median_grid(caption: str, rows: Grid, protocols: Sequence[str]) -> Figure:
    """`rows` has a label, and milliseconds for each protocol."""
    cells = [[math.nan if (ms := row.get(name)) is None else ms for name in protocols] for _, row in rows]
    most = max((ms for line in cells for ms in line if not math.isnan(ms)), default=1)

    def draw(axes: Axes) -> None:
        axes.pcolormesh(cells, cmap=_SHADES, vmin=0, vmax=most or 1, edgecolors="white", linewidth=1.5)
        for y, line in enumerate(cells):
            for x, ms in enumerate(line):
                weight = "normal" if y else "bold"
                axes.text(x + 0.5, y + 0.5, _milliseconds(ms), ha="center", va="center", weight=weight)
        names = [PROTOCOL_NAMES[name].replace("/", "\n") for name in protocols]
        axes.set_xticks([x + 0.5 for x in range(len(names))], names)
        axes.set_yticks([y + 0.5 for y in range(len(rows))], [short_label(label) for label, _ in rows])
        axes.set_ylim(len(rows), 0)
        cast(Canvas, axes.figure).set_figheight(ROW_INCHES * (len(rows) + 1.5))
        axes.xaxis.tick_top()
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)

    data = (
        {"vantage": label, "protocol": name, "median_ms": row.get(name)}
        for label, row in rows
        for name in protocols
    )
    return plot(caption, draw, data)


def line_style(protocol: str) -> dict[str, Any]:
    dashes = (0, _DASHES[protocol]) if protocol in _DASHES else "solid"
    return {
        "color": COLOURS[LOOKS[PROTOCOL_NAMES[protocol]]],
        "linestyle": dashes,
        "label": PROTOCOL_NAMES[protocol],
    }


def distributions(
    caption: str, label: str, quantiles: Mapping[str, Sequence[float]], unit: str = "ms"
) -> Figure:
    """`quantiles` has each protocol's values at SHARES."""

    def draw(axes: Axes) -> None:
        for name, values in quantiles.items():
            axes.step(values, SHARES, **line_style(name))
        # A few retransmissions would squeeze everything else into the left edge.
        left = min(0, *(values[-1 - _TAIL] for values in quantiles.values()))
        right = max(0.01, *(min(values[_TAIL], 2 * abs(values[_BULK])) for values in quantiles.values()))
        axes.set_xlim(left, right + 0.05 * (right - left))
        axes.set_ylim(0, 1.01)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_xlabel(f"{label} ({unit})")
        axes.set_ylabel("Cumulative share")
        axes.grid()
        axes.figure.legend(loc="outside upper center", ncols=3)

    column = "percent" if unit == "%" else unit
    data = (
        {"protocol": name, "cumulative_share": share, column: value}
        for name, values in quantiles.items()
        for share, value in zip(SHARES, values, strict=True)
    )
    return plot(caption, draw, data)


def _milliseconds(ms: float) -> str:
    return "\N{EN DASH}" if math.isnan(ms) else f"{ms:,.{2 if ms < 10 else 1 if ms < 100 else 0}f}"
