"""The section on proxies as vantage points: the estimates at each exit, and what they rest on."""

from collections.abc import Sequence

from asyncpg import Record

from doqscan.report.blocks import Section, Table
from doqscan.report.methods import protocol_table
from doqscan.report.snapshot import Snapshot

_INTRODUCTION = (
    "These times are estimates of what a client at each proxy's exit would see: the time through the proxy, "
    "less the leg for each round trip. The leg is the round trip between us and the exit. "
    "An estimate is left out if it is negative, its leg was unsteady or our own lag disturbed it. "
    "A query that got no answer may be the proxy's fault, and is not counted."
)
_FACTS = {
    "vantage": "Proxy",
    "label": "Method",
    "resolvers": "Resolvers",
    "timed": "Estimates",
    "disturbed": "Left out",
    "leg_ms": "Leg",
    "leg_spread_ms": "Leg's spread",
    "exit_dns_ms": "Exit's own resolver",
}


async def proxies(snapshot: Snapshot) -> Section | None:
    if not (rows := await snapshot.fetch("report_proxies")):
        return None
    tables = [
        _totals(method, await snapshot.fetch("report_latency_by_vantage", method=method))
        for method in dict.fromkeys(row["method"] for row in rows if row["timed"])
    ]
    shown = [column for column in _FACTS if any(row[column] is not None for row in rows)]
    facts = Table(
        "The proxies, with median times in ms.",
        [_FACTS[column] for column in shown],
        [[row[column] for column in shown] for row in rows],
        wide=True,
    )
    return Section("Through proxies", _INTRODUCTION, [*tables, facts])


def _totals(method: str, rows: Sequence[Record]) -> Table:
    totals = {(row["key"], row["protocol"]): row["total_ms"] for row in rows}
    caption = f"Median total time at each exit in ms, by the method “{method}”."
    return protocol_table(caption, "Proxy", dict(sorted(totals.items())))
