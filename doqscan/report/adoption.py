"""The section on how many resolvers there are, week by week."""

from asyncpg import Record

from doqscan.report.blocks import Figure, Section, Table
from doqscan.report.charts import weekly_lines
from doqscan.report.snapshot import Snapshot, week_cell

PROTOCOL_NAMES = {
    "doq": "DoQ",
    "do53_udp": "Do53/UDP",
    "do53_tcp": "Do53/TCP",
    "dot": "DoT",
    "doh": "DoH",
    "doh3": "DoH3",
}
_FUNNEL = {"responders": "Responders", "doq": "Verified", "resolves": "Resolving", "dox": "DoX"}
_COLUMNS = {"responders": "Responders", **PROTOCOL_NAMES, "dox": "DoX"}
_RECALL = (
    " Recall is the share of the reachable resolvers that were found, as estimated from the packets that we "
    "lost. It cannot see networks that block us, or what a scout skipped."
)


async def adoption(snapshot: Snapshot) -> Section | None:
    if not snapshot.weeks:
        return None
    figures = [
        _trend(snapshot, "Addresses that replied to a probe, and how far they got.", _FUNNEL),
        _trend(
            snapshot, "Verified DoQ resolvers, and those of them with each other protocol.", PROTOCOL_NAMES
        ),
    ]
    estimated = any(week["recall"] is not None for week in snapshot.weeks)
    table = Table(
        "Distinct addresses each week, latest first.",
        ["Week", *_COLUMNS.values(), *["Recall (95% interval)"] * estimated],
        [
            [week_cell(week), *(week[column] for column in _COLUMNS), *[_recall(week)] * estimated]
            for week in reversed(snapshot.weeks)
        ],
        wide=True,
    )
    return Section(
        "Adoption",
        "A responder replied to a probe in QUIC. A verified resolver completed a handshake with a DoQ ALPN, "
        "and a resolving one answered recursively. DoX stands for DoQ, Do53 over UDP and TCP, DoT and DoH "
        "together." + _RECALL * estimated,
        [*filter(None, figures), table],
    )


def _recall(week: Record) -> str | None:
    if week["recall"] is None:
        return None
    return f"{week['recall']:.1%} ({week['recall_low']:.1%} to {week['recall_high']:.1%})"


def _trend(snapshot: Snapshot, caption: str, names: dict[str, str]) -> Figure | None:
    series = {
        name: {week["week"]: week[column] for week in snapshot.weeks}
        for column, name in names.items()
        if any(week[column] is not None for week in snapshot.weeks)
    }
    return weekly_lines(caption, series, snapshot.incomplete) if series and len(snapshot.weeks) > 1 else None
