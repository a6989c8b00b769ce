"""The section on what the audit found: lying, validating, filtering, and where the queries go."""

from asyncpg import Record

from doqscan.report.blocks import Section, Share, Table
from doqscan.report.snapshot import Snapshot, week_phrase

MAX_NETWORKS = 20
FEW = 5
_HABITS = {"lying": "Lies", "dnssec": "Validates DNSSEC", "filtering": "Filters"}


async def answers(snapshot: Snapshot) -> Section | None:
    week = snapshot.latest
    if not week:
        return None
    habits = await snapshot.fetch("report_habits", week=week["week"])
    networks = await snapshot.fetch("report_egress", week=week["week"])
    if not habits and not networks:
        return None
    words = [
        "Each resolver that offers recursion was asked a few control questions. A liar gave a wrong "
        "address for a well-known name, denied it, or gave one for a name that does not exist. The findings "
        "cover only those names, as seen from here. A filter that answers with its block page is not seen."
    ]
    if void := [row["key"] for row in await snapshot.fetch("report_void_controls", week=week["week"])]:
        words.append(f"Nearly all resolvers failed these controls, which are left out: {', '.join(void)}.")
    tables = [_habits(habits, week)] if habits else []
    if shared := [row for row in networks if row["resolvers"] > 1]:
        total, leading = sum(row["resolvers"] for row in networks), shared[:FEW]
        count = sum(row["resolvers"] for row in leading)
        where = f"the same {len(leading)} networks" if len(leading) > 1 else "one network"
        words.append(
            f"The queries of {count:,} of {total:,} resolvers ({count / total:.0%}) "
            f"reach name servers from {where}."
        )
        tables.append(_egress(shared[:MAX_NETWORKS], total, week))
    return Section("What resolvers answer", " ".join(words), tables)


def _habits(rows: list[Record], week: Record) -> Table:
    return Table(
        f"The audit in {week_phrase(week)}. A share is of the resolvers with a verdict on that habit.",
        ["Habit", "Resolvers", "With a verdict", "Share"],
        [
            [
                f"{_HABITS[row['habit']]} {row['category'] or ''}".strip(),
                row["resolvers"],
                row["known"],
                Share.of(row["resolvers"], row["known"]),
            ]
            for row in rows
        ],
        wide=True,
    )


def _egress(rows: list[Record], total: int, week: Record) -> Table:
    return Table(
        f"Shared egress networks in {week_phrase(week)}. A resolver elsewhere forwards to that network.",
        ["Network", "Operators", "Resolvers", "Elsewhere", "Share"],
        [
            [
                row["network"] or "(opted out)",
                row["operators"],
                row["resolvers"],
                row["from_outside"],
                Share.of(row["resolvers"], total),
            ]
            for row in rows
        ],
        wide=True,
    )
