"""The section on who runs the resolvers."""

from asyncpg import Record

from blocklists.addresses import first_few
from doqscan.report.blocks import Figure, Section, Share, Table
from doqscan.report.charts import weekly_lines
from doqscan.report.snapshot import Snapshot, week_phrase

MAX_OPERATORS = 100
MAX_NAMES = 3

_INTRODUCTION = (
    "An operator is the registrable domain of the name in a certificate that leads to a root, or of an "
    "imported name. Failing that it is the public key, so a product's default certificate is one operator. "
    "A count of addresses mostly follows the largest operator, so compare the others without it."
)


async def operators(snapshot: Snapshot) -> Section | None:
    if not (week := snapshot.latest):
        return None
    blocks = [*_trends(snapshot), await _largest(snapshot, week), await _certificates(snapshot, week)]
    return Section("Operators", _INTRODUCTION, list(filter(None, blocks))) if any(blocks) else None


def _trends(snapshot: Snapshot) -> list[Figure]:
    """They name nobody, since an opt-out cannot take a name out of a published image."""
    weeks = snapshot.verified_weeks
    if sum(bool(week["largest"]) for week in weeks) < 2:
        return []
    largest = {week["week"]: week["largest"] for week in weeks}
    others = {week["week"]: week["largest"] and week["doq"] - week["largest"] for week in weeks}
    counts = {week["week"]: week["operators"] for week in weeks}
    return [
        weekly_lines(
            "Resolvers of each week's largest operator, and all others.",
            {"Largest operator": largest, "All others": others},
            snapshot.incomplete,
        ),
        weekly_lines("Distinct operators.", {"Operators": counts}, snapshot.incomplete, unit="Operators"),
    ]


async def _largest(snapshot: Snapshot, week: Record) -> Table | None:
    found = await snapshot.fetch("report_largest_operators", week=week["week"], most=MAX_OPERATORS)
    if all(row["operator"] is None for row in found):
        return None
    limited = f"The {MAX_OPERATORS} largest operators" if len(found) == MAX_OPERATORS else "Operators"
    return Table(
        f"{limited} in {week_phrase(week)}.",
        ["Operator", "Resolvers", "Share"],
        [[row["operator"] or "Unknown", row["resolvers"], Share(row["share"])] for row in found],
        wide=True,
        shown=8,
    )


async def _certificates(snapshot: Snapshot, week: Record) -> Table | None:
    """Only of the inventory's latest week."""
    if not (found := await snapshot.fetch("report_operators", week=week["week"], most=MAX_OPERATORS)):
        return None
    limited = f"The {MAX_OPERATORS} most shared" if len(found) == MAX_OPERATORS else "Shared"
    return Table(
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


def _abridged(names: list[str]) -> str:
    return first_few(names, MAX_NAMES) or "(none)"
