"""The section on page loads: the study's Figures 3 and 4, and the failures beside them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

from asyncpg import Record

from doqscan.report.adoption import PROTOCOL_NAMES
from doqscan.report.blocks import Cell, Figure, Section, Table
from doqscan.report.latency import by_protocol, provenance
from doqscan.report.latency_charts import SHARES, distributions
from doqscan.report.pages_charts import Panel, against_doq
from doqscan.report.snapshot import Snapshot

MAX_PAGES, MAX_VANTAGES = 10, 6  # in Figure 4, as in the study

_ROWS = {
    "fcp_ms": "Median First Contentful Paint (ms)",
    "plt_ms": "Median Page Load Time (ms)",
    "dns_ms": "Median time in DNS (ms)",
    "loads": "Loads",
    "resumed": "Loads with a resumed session",
    "zero_rtt": "Loads with 0-RTT",
    "failed": "Loads that failed",
}
_METRICS = (("fcp", "First Contentful Paint", "a"), ("plt", "Page Load Time", "b"))

_Item = TypeVar("_Item")


async def pages(snapshot: Snapshot) -> Section | None:
    if not (methods := await snapshot.fetch("report_page_methods")):
        return None
    method = methods[0]["method"]
    overall = by_protocol(await snapshot.fetch("report_page_loads", method=method))
    quantiles = by_protocol(await snapshot.fetch("report_page_quantiles", method=method, shares=SHARES))
    blocks: list[Table | Figure] = [
        _overview(overall, await snapshot.fetch("report_page_failures", method=method)),
        *_against_do53(quantiles),
        *_against_doq(await snapshot.fetch("report_pages_against_doq", method=method, shares=SHARES)),
    ]
    return Section("Page loads", _introduction(*methods), blocks)


def _introduction(shown: Record, *others: Record) -> str:
    counts = {noun: shown[f"{noun.split()[0]}s"] for noun in ("load", "page", "resolver", "vantage point")}
    return (
        f"{provenance(shown, '{} of {}, through {} from {}', counts)} "
        "The figures compare the medians of two protocols "
        "for the same page, resolver and vantage point. Failed loads are counted, and have no times."
    ) + "".join(
        f" Another {other['loads']:,} by the method “{other['method']}” are left out." for other in others
    )


def _overview(overall: Mapping[str, Record], failures: Sequence[Record]) -> Table:
    failed = {(row["failure"], row["protocol"]): row["failed"] for row in failures}
    rows: list[list[Cell]] = [
        [label, *(row[column] for row in overall.values())] for column, label in _ROWS.items()
    ]
    rows.append(["Failure rate (%)", *(100 * row["failed"] / row["loads"] for row in overall.values())])
    for cause in dict.fromkeys(row["failure"] for row in failures):
        rows.append([f"Failed with {cause}", *(failed.get((cause, name), 0) for name in overall)])
    columns = ["", *(PROTOCOL_NAMES[name] for name in overall)]
    return Table("Page loads over each protocol, and why they failed.", columns, rows, True, len(rows))


def _against_do53(quantiles: Mapping[str, Record]) -> Iterator[Figure]:
    for column, metric, part in _METRICS:
        if rows := {name: row for name, row in quantiles.items() if row[f"{column}_median"] is not None}:
            medians = (f"{PROTOCOL_NAMES[name]} {row[f'{column}_median']:+.1%}" for name, row in rows.items())
            yield distributions(
                f"CDF of the relative difference in {metric} from Do53 over UDP "
                f"(the study's Figure 3{part}). Medians: {', '.join(medians)}.",
                f"{metric}, against Do53/UDP",
                {name: _percent(row[column]) for name, row in rows.items()},
                unit="%",
            )


def _against_doq(rows: Sequence[Record]) -> Iterator[Table | Figure]:
    if not rows:
        return
    cells: dict[tuple[str | None, str], dict[str, Record]] = {}
    pairs: Counter[str] = Counter()
    for row in rows:
        cells.setdefault((row["vantage"], row["url"]), {})[row["protocol"]] = row
        if row["vantage"] is not None:
            pairs[row["vantage"]] += row["pairs"]
    totals = {url: found for (vantage, url), found in cells.items() if vantage is None}
    queries = {url: (found.get("doh") or found["do53_udp"])["queries"] for url, found in totals.items()}
    urls = sorted(totals, key=lambda url: (queries[url], url))
    busiest = sorted(sorted(pairs, key=lambda name: (-pairs[name], name))[:MAX_VANTAGES])
    vantages = [None, *busiest] if len(pairs) > 1 else busiest
    shown = _spread(urls, MAX_PAGES)
    yield against_doq(
        "CDFs of the relative difference in Page Load Time from DoQ (the study's Figure 4). To the right of "
        "zero, DoQ is faster. Pages are in order of their number of queries, which is in brackets. "
        "A lighter panel has more cases in which DoQ was faster than DoH."
        + f" These are {len(shown)} of the {len(urls):,} pages, evenly spaced." * (len(urls) > len(shown))
        + f" The {MAX_VANTAGES} vantage points are those with the most loads." * (len(pairs) > MAX_VANTAGES),
        [(url, queries[url]) for url in shown],
        [(name or "Total", [_panel(cells.get((name, url), {})) for url in shown]) for name in vantages],
    )
    yield Table(
        "Median relative difference in Page Load Time from DoQ, for each page. Above zero, DoQ is faster.",
        ["Page", "Queries", "DoH (%)", "Do53/UDP (%)", "Cases in which DoQ beat DoH (%)"],
        [[url, queries[url], *_figures(totals[url])] for url in urls],
        wide=True,
    )


def _figures(found: Mapping[str, Record]) -> list[Cell]:
    wanted = (("doh", "median"), ("do53_udp", "median"), ("doh", "doq_faster"))
    return [100 * found[name][column] if name in found else None for name, column in wanted]


def _panel(found: Mapping[str, Record]) -> Panel:
    curves = {name: _percent(row["plt"]) for name, row in found.items()}
    return Panel(curves, found["doh"]["doq_faster"] if "doh" in found else None)


def _percent(fractions: Sequence[float]) -> list[float]:
    return [100 * fraction for fraction in fractions]


def _spread(items: Sequence[_Item], most: int) -> Sequence[_Item]:
    """With the first and the last."""
    if len(items) <= most:
        return items
    return [items[round(index * (len(items) - 1) / (most - 1))] for index in range(most)]
