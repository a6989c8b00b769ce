"""The section on single queries: the study's Table 1 and Figure 2, and the distributions behind them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from asyncpg import Record

from doqscan.campaigns.targets import PROTOCOL_ORDER
from doqscan.report.adoption import PROTOCOL_NAMES
from doqscan.report.blocks import Figure, Section, Table
from doqscan.report.latency_charts import SHARES, distributions, median_grid
from doqscan.report.snapshot import Snapshot

MAX_VANTAGES = 11

_PHASES = {"handshake_ms": "Handshake time", "resolve_ms": "Resolve time", "total_ms": "Total time"}
_SIZES = {
    "bytes": "Total",
    "handshake_sent_bytes": "Handshake, client to resolver",
    "handshake_received_bytes": "Handshake, resolver to client",
    "query_bytes": "DNS query",
    "response_bytes": "DNS response",
}
_COUNTS = {
    "samples": "Samples",
    "failed": "Samples that failed",
    "other_rcode": "Samples with another code than NOERROR",
    "disturbed": "Samples disturbed by our own lag",
    "resumed": "Samples with a resumed session",
    "zero_rtt": "Samples with 0-RTT",
    "retry": "Samples that paid for a Retry",
}
_BANDS = ("under 10 ms", "10 to 25 ms", "25 to 50 ms", "over 50 ms")

ByProtocol = Mapping[str, Record]


async def latency(snapshot: Snapshot) -> Section | None:
    if not (methods := await snapshot.fetch("report_methods")):
        return None
    method = methods[0]["method"]
    overall = by_protocol(await snapshot.fetch("report_latency", method=method))
    blocks: list[Table | Figure] = [
        _sizes(by_protocol(await snapshot.fetch("report_sizes", method=method)), overall)
    ]
    if any(row["timed"] for row in overall.values()):
        blocks += _medians(overall, await snapshot.fetch("report_latency_by_vantage", method=method))
        blocks += await _distributions(snapshot, method)
        blocks += await _breakdowns(snapshot, method, list(overall))
    [reach] = await snapshot.fetch("report_reach", method=method)
    return Section("Single queries", _introduction(methods[0], reach), blocks)


def by_protocol(rows: Sequence[Record]) -> ByProtocol:
    return {name: row for name in PROTOCOL_ORDER for row in rows if row["protocol"] == name}


def provenance(method: Record, extent: str, counts: Mapping[str, int]) -> str:
    """How much was measured, when and how. `extent` has a {} for each of the nouns that are counted."""
    amounts = (f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items())
    first, last = method["first"].date(), method["last"].date()
    days = f"on {first}" if first == last else f"between {first} and {last}"
    return f"{extent.format(*amounts)}, {days}, by the method “{method['method']}”."


def _introduction(method: Record, reach: Record) -> str:
    counts = {"sample": method["samples"], "resolver": reach["resolvers"], "vantage point": reach["vantages"]}
    estimated = "They are estimates at the proxies' exits. " * method["method"].endswith("via proxy")
    return (
        f"{provenance(method, '{} of {} from {}', counts)} "
        "Times are of the NOERROR answers that our own lag did not disturb. "
        f"{estimated}The total is handshake and resolve time together; with 0-RTT the two overlap."
    )


def _sizes(sizes: ByProtocol, overall: ByProtocol) -> Table:
    rows = [
        [label, *(source[name][column] if name in source else None for name in overall)]
        for source, labels in ((sizes, _SIZES), (overall, _COUNTS))
        for column, label in labels.items()
    ]
    caption = "Median size of a single query in bytes of IP payload, and sample sizes (the study's Table 1)."
    return Table(caption, ["", *(PROTOCOL_NAMES[name] for name in overall)], rows, wide=True)


def _medians(overall: ByProtocol, rows: Sequence[Record]) -> Iterator[Figure]:
    counts = _timed_by_key(rows)
    vantages = sorted(map(str, counts), key=lambda name: (-counts[name], name))[:MAX_VANTAGES]
    scope = f"the {MAX_VANTAGES} with the most samples" if len(counts) > MAX_VANTAGES else "each"
    for column, part in (("handshake_ms", "a"), ("resolve_ms", "b")):
        total = {name: float(row[column]) for name, row in overall.items() if row[column] is not None}
        grid = [
            (name, {r["protocol"]: r[column] for r in rows if r["key"] == name}) for name in sorted(vantages)
        ]
        if total:
            yield median_grid(
                f"Median {_PHASES[column].lower()} in ms, over all vantage points and at {scope} "
                f"(the study's Figure 2{part}).",
                [("Total", total), *grid],
                list(total),
            )


async def _distributions(snapshot: Snapshot, method: str) -> list[Figure]:
    timed = by_protocol(await snapshot.fetch("report_quantiles", method=method, shares=SHARES))
    figures = [
        distributions(f"CDF of the {label.lower()}.", label, quantiles)
        for column, label in _PHASES.items()
        if (quantiles := {name: row[column] for name, row in timed.items() if row[column]})
    ]
    if paired := by_protocol(await snapshot.fetch("report_differences", method=method, shares=SHARES)):
        medians = ", ".join(f"{PROTOCOL_NAMES[name]} {row['median']:+,.1f}" for name, row in paired.items())
        caption = (
            "CDF of the difference in median total time from Do53 over UDP, paired by resolver and "
            f"vantage point. Medians in ms: {medians}."
        )
        quantiles = {name: row["total_difference_ms"] for name, row in paired.items()}
        figures.append(distributions(caption, "Difference from Do53/UDP", quantiles))
    return figures


async def _breakdowns(snapshot: Snapshot, method: str, protocols: Sequence[str]) -> list[Table]:
    bands = await snapshot.fetch("report_latency_by_rtt_band", method=method)
    continents = await snapshot.fetch("report_latency_by_continent", method=method)
    tables = [_breakdown("Round trip", bands, _BANDS, protocols)]
    if known := sorted({row["key"] for row in continents} - {None}):
        tables.append(_breakdown("Continent", continents, known, protocols))
    return tables


def _breakdown(title: str, rows: Sequence[Record], keys: Sequence[str], protocols: Sequence[str]) -> Table:
    counts = _timed_by_key(rows)
    totals = {(row["key"], row["protocol"]): row["total_ms"] for row in rows}
    return Table(
        f"Median total time in ms, by the resolver's {title.lower()}.",
        [title, *(PROTOCOL_NAMES[name] for name in protocols), "Samples"],
        [
            [key or "unknown", *(totals.get((key, name)) for name in protocols), counts[key]]
            for key in (*keys, None)
            if counts[key]
        ],
        wide=True,
    )


def _timed_by_key(rows: Sequence[Record]) -> Counter[str | None]:
    counts: Counter[str | None] = Counter()
    for row in rows:
        counts[row["key"]] += row["timed"]
    return counts
