"""The section that compares ways of measuring: resumed, cold and reused connections."""

from collections.abc import Mapping

from doqscan.campaigns.targets import PROTOCOL_ORDER
from doqscan.report.adoption import PROTOCOL_NAMES
from doqscan.report.blocks import Section, Table
from doqscan.report.snapshot import Snapshot


async def methods(snapshot: Snapshot) -> Section | None:
    names = [row["method"] for row in await snapshot.fetch("report_methods")]
    single = [name for name in names if not name.startswith("reused")]
    tables = []
    if len(single) > 1:
        rows = await snapshot.fetch("report_totals", methods=single)
        totals = {(row["method"], row["protocol"]): row["total_ms"] for row in rows}
        tables.append(
            protocol_table("Median total time of a single query in ms, by method.", "Method", totals)
        )
    costs = {
        (f"{row['queries']}{row['method'].removeprefix('reused')}", row["protocol"]): row["average_ms"]
        for row in await snapshot.fetch("report_cost_per_query")
    }
    if costs:
        caption = "Median cost per query in ms on a reused connection, set-up included."
        tables.append(protocol_table(caption, "Queries", costs))
    introduction = (
        "A resumed connection has the ticket, QUIC version and token of the one before, "
        "and a cold one has none. "
        "Each method is over its own campaigns, which may differ in targets and time."
    )
    return Section("Connection set-up", introduction, tables) if tables else None


def protocol_table(caption: str, title: str, cells: Mapping[tuple[str, str], float | None]) -> Table:
    protocols = sorted({protocol for _, protocol in cells}, key=PROTOCOL_ORDER.index)
    rows = [
        [label, *(cells.get((label, name)) for name in protocols)]
        for label in dict.fromkeys(label for label, _ in cells)
    ]
    return Table(caption, [title, *(PROTOCOL_NAMES[name] for name in protocols)], rows, wide=True)
