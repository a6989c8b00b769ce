"""Draws the study's Figure 4: a small CDF for each page and vantage point, with DoQ as the baseline."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure as Canvas
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from doqscan.formats.tables import printable
from doqscan.report.blocks import Figure
from doqscan.report.charts import plot, short_label
from doqscan.report.latency_charts import SHARES, line_style

ROW_INCHES, FRAME_INCHES = 1.0, 1.5
_TITLE_LETTERS = 140  # that fit across all the panels
_SHADES = ScalarMappable(Normalize(0, 1), LinearSegmentedColormap.from_list("share", ["#c3c9d0", "white"]))
_TAIL = SHARES.index(0.95)


class Panel(NamedTuple):
    curves: Mapping[str, Sequence[float]]  # each protocol's percentages at SHARES
    doq_faster: float | None  # the share of cases in which DoQ was faster than DoH


def against_doq(
    caption: str, pages: Sequence[tuple[str, float]], rows: Sequence[tuple[str, Sequence[Panel]]]
) -> Figure:
    """`pages` has a URL and a number of queries for each column."""
    curves = [curve for _, panels in rows for panel in panels for curve in panel.curves.values()]
    # The same scale everywhere, and one that a few retransmissions do not stretch.
    reach = 1.2 * max(1, *(abs(curve[at]) for curve in curves for at in (_TAIL, -1 - _TAIL)))
    reach = min(reach, 1.2 * max(25, *(2 * abs(curve[len(SHARES) // 2]) for curve in curves)))

    def draw(whole: Axes) -> None:
        canvas = cast(Canvas, whole.figure)
        whole.remove()
        canvas.set_figheight(FRAME_INCHES + ROW_INCHES * len(rows))
        grid = canvas.subplots(len(rows), len(pages), sharex=True, sharey=True, squeeze=False)
        for line, (vantage, panels) in zip(grid, rows, strict=True):
            line[0].set_ylabel(short_label(vantage), fontsize=8)
            for axes, panel in zip(line, panels, strict=True):
                _draw_panel(axes, panel)
        for axes, (url, queries) in zip(grid[0], pages, strict=True):
            axes.set_title(f"{_site(url, _TITLE_LETTERS // len(pages))}\n({queries:.0f})", fontsize=7.5)
        grid[0][0].set(xlim=(-reach, reach), ylim=(0, 1), yticks=(0, 0.5, 1))
        grid[0][0].xaxis.set_major_locator(
            MaxNLocator(4 if len(pages) > 4 else 8, symmetric=True, prune="both")
        )
        grid[0][0].yaxis.set_major_formatter(PercentFormatter(1))
        canvas.supxlabel("Page Load Time, against DoQ (%)", fontsize=9)
        handles = [Line2D([], [], **line_style(name)) for name in ("doq", "doh", "do53_udp")]
        canvas.legend(handles=handles, loc="outside upper center", ncols=3)
        scale = canvas.colorbar(_SHADES, ax=grid, format=PercentFormatter(1), pad=0.01, aspect=14 * len(rows))
        scale.set_label("DoQ faster than DoH")

    data = (
        {"vantage": vantage, "url": url, "queries": queries, "doq_faster": panel.doq_faster}
        | {"protocol": name, "cumulative_share": share, "percent": value}
        for vantage, panels in rows
        for (url, queries), panel in zip(pages, panels, strict=True)
        for name, curve in panel.curves.items()
        for share, value in zip(SHARES, curve, strict=True)
    )
    return plot(caption, draw, data, wide=True)


def _draw_panel(axes: Axes, panel: Panel) -> None:
    axes.tick_params(labelsize=7)
    if not panel.curves:
        axes.text(0.5, 0.5, "no data", transform=axes.transAxes, ha="center", va="center", fontsize=7)
        return
    if panel.doq_faster is not None:
        axes.set_facecolor(_SHADES.get_cmap()(float(panel.doq_faster)))
    axes.axvline(0, **line_style("doq"), linewidth=1)
    for name, curve in panel.curves.items():
        # Equal neighbours add nothing to the line, and there are up to 140 lines.
        points = dict(zip(curve, SHARES, strict=True))
        axes.step([curve[0], *points], [0, *points.values()], where="post", **line_style(name))


def _site(url: str, letters: int) -> str:
    text = printable(re.sub(r"^https://(www\.)?|/$", "", url))
    return text if len(text) <= letters else f"{text[: letters - 1]}…"
