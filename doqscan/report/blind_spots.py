"""The section on what a census, and a scouted one, cannot see."""

from doqscan.report.blocks import Section, Share, Table
from doqscan.report.snapshot import Snapshot, week_cell


async def blind_spots(snapshot: Snapshot) -> Section | None:
    parts = [part for part in (await _turned_away(snapshot), await _within_scouts_reach(snapshot)) if part]
    if not parts:
        return None
    return Section("Blind spots", " ".join(text for text, _ in parts), [table for _, table in parts])


async def _turned_away(snapshot: Snapshot) -> tuple[str, Table] | None:
    counts = {row["week"]: row for row in await snapshot.fetch("report_turned_away")}
    rows = [
        [week_cell(week), row["endpoints"], row["addresses"]]
        for week in reversed(snapshot.verified_weeks)
        if (row := counts.get(week["week"]))
    ]
    if not rows:
        return None
    return (
        "Some endpoints speak QUIC on a DoQ port and turn us away in TLS, for instance because they want "
        "a name that we do not know. They may be resolvers, and none of them is counted as one: they are the "
        "known blind spot of this census.",
        Table("Turned away in TLS, latest first.", ["Week", "Endpoints", "Addresses"], rows),
    )


async def _within_scouts_reach(snapshot: Snapshot) -> tuple[str, Table] | None:
    swept = {row["week"] for row in await snapshot.fetch("report_full_sweeps")}
    rows = [
        [week_cell(week), week["doq"], week["dot"], Share.of(week["dot"], week["doq"])]
        for week in reversed(snapshot.verified_weeks)
        if week["week"] in swept and week["doq"] and week["dot"] is not None
    ]
    if not rows:
        return None
    return (
        "A scouted scan probes only the addresses that accept TCP on the port of DoT. The share of resolvers "
        "with DoT in a full sweep is what a scout would have found.",
        Table(
            "What a scout would have found, latest first.", ["Week", "Resolvers", "With DoT", "Share"], rows
        ),
    )
