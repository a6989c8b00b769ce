"""The section on addresses that share a certificate."""

from doqscan.report.blocks import Section, Share, Table
from doqscan.report.snapshot import Snapshot, week_phrase

MAX_OPERATORS = 100
MAX_NAMES = 3


async def operators(snapshot: Snapshot) -> Section | None:
    week = snapshot.latest
    found = await snapshot.fetch("report_operators", most=MAX_OPERATORS)
    if not week or not found:
        return None
    limited = f"The {MAX_OPERATORS} most shared" if len(found) == MAX_OPERATORS else "Shared"
    table = Table(
        f"{limited} certificates in {week_phrase(week)}.",
        ["Names", "SHA-256", "Trusted", "ASes", "Countries", "Resolvers", "Share"],
        [
            [
                _abridged(row["names"]),
                row["certificate"][:12],
                {True: "yes", False: "no"}.get(row["trusted"]),
                row["asns"] or None,
                row["countries"] or None,
                row["addresses"],
                Share.of(row["addresses"], week["doq"]),
            ]
            for row in found
        ],
        wide=True,
    )
    introduction = (
        "Addresses that present the same certificate probably have one operator, "
        "or run one product with its default certificate."
    )
    return Section("Operators", introduction, [table])


def _abridged(names: list[str]) -> str:
    more = f" and {len(names) - MAX_NAMES:,} more" if len(names) > MAX_NAMES else ""
    return (", ".join(names[:MAX_NAMES]) or "(none)") + more
