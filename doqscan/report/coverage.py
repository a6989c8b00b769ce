"""The section on what each scan covered, and what each probe found."""

from asyncpg import Record

from doqscan.report.blocks import Cell, Flagged, Section, Share, Table
from doqscan.report.snapshot import Snapshot, week_phrase

_IMPORTS = {"imported_resolvers": "imported resolvers", "imported_responders": "imported responders"}


async def coverage(snapshot: Snapshot) -> Section | None:
    scans = snapshot.weeks and await snapshot.fetch("report_scans", **snapshot.span)
    if not scans:
        return None
    table = Table(
        "Scans and imports, latest first.",
        ["Scan", "Started", "Vantage point", "State", "Ports", "Probes", "Addresses", "Probes sent"],
        [_row(scan) for scan in scans],
        wide=True,
    )
    return Section(
        "Coverage",
        "Addresses are a scan's targets less its exclusions. A scan that did not finish reached only some "
        "of them, and a partial one did not aim at the whole population.",
        [table, *await _probes(snapshot)],
    )


def _row(scan: Record) -> list[Cell]:
    return [
        str(scan["id"]),
        scan["started"].date(),
        scan["vantage"],
        _state(scan),
        ", ".join(map(str, scan["ports"])) if scan["ports"] else "all",
        ", ".join(scan["probes"]) or None,
        _whole(scan["addresses"]),
        _whole(scan["sent"]),
    ]


def _state(scan: Record) -> Cell:
    state: str = _IMPORTS.get(scan["kind"], scan["state"])
    warnings = ["partial"] if scan["partial"] else []
    if scan["state"] != "finished":
        warnings.append(state)
        state = (
            f"{scan['shards_finished']} of {scan['shards']} shards" if scan["shards"] > 1 else "unfinished"
        )
    return Flagged(state, ", ".join(warnings)) if warnings else state


def _whole(number: float | None) -> int | None:
    return None if number is None else int(number)


async def _probes(snapshot: Snapshot) -> list[Table]:
    week = snapshot.latest
    if not week or not (probes := await snapshot.fetch("report_probes", week=week["week"])):
        return []
    rows = [
        [
            row["probe"],
            row["responders"],
            row["resolvers"],
            row["found_alone"],
            Share.of(row["resolvers"], week["doq"]),
        ]
        for row in probes
    ]
    columns = ["Probe", "Responders", "Resolvers", "Found by no other probe", "Share of resolvers"]
    return [Table(f"What each probe found in {week_phrase(week)}.", columns, rows, wide=True)]
