"""One scan into the inventory, from its start or from its checkpoint, with what it found."""

import asyncio
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from blocklists.errors import InputError
from blocklists.gate import Gate
from blocklists.text import is_piped
from doqscan.exclusions.gate import build_gate
from doqscan.inventory.connection import Inventory
from doqscan.inventory.writing.enrich import enrich, open_databases
from doqscan.jobs.job import Job
from doqscan.jobs.shard import Filing, Watcher, check_job, file_scan, run_shard
from doqscan.location import Location


@dataclass(frozen=True)
class Outcome:
    """Counts are of distinct addresses, over all shards of the scan so far."""

    scan_id: int
    week: date
    finished: bool  # this shard
    responders: int
    resolvers: int
    resolving: int
    dox: int
    unverified: int  # responders that got no verdict


def gate_arguments(gate: Gate) -> dict[str, Any]:
    """What a Job keeps of its gate."""
    return {
        "allow_reserved": gate.allow_reserved,
        "contact": gate.contact,
        "blocklists": _lasting(gate.blocklists),
        "allowlists": _lasting(gate.allowlists),
    }


def restored_gate(location: Location, saved: Mapping[str, Any], given: Gate) -> Gate:
    """The saved gate with the blocklists of `given` added. A list from a pipe must be given again."""
    lists: dict[str, Any] = {}
    for kind, flag, again in (("blocklists", "-b", given.blocklists), ("allowlists", "-w", given.allowlists)):
        piped, files = "-" in saved[kind], [name for name in saved[kind] if name != "-"]
        if piped and not set(_lasting(again)) - set(files):
            raise InputError(f"this scan read a list from a pipe; give it again with {flag}")
        lists[kind] = [*files, *(name if is_piped(name) else os.path.abspath(name) for name in again)]
        if kind == "allowlists" and files and not piped:  # another file would widen the scan
            lists[kind] = files
    contact = given.contact or saved["contact"]
    return build_gate(location, allow_reserved=saved["allow_reserved"], contact=contact, **lists)


def _lasting(names: Sequence[str]) -> list[str]:
    return ["-" if is_piped(name) else os.path.abspath(name) for name in names]


async def run_job(
    inventory: Inventory, job: Job, gate: Gate, scan: int | Filing, watch: Watcher = lambda _: None
) -> Outcome:
    """Files a new scan, or continues the one with this id. The gate must be open."""
    databases = await asyncio.to_thread(open_databases, job.geo)
    await check_job(job, gate)
    scan_id = scan if isinstance(scan, int) else await file_scan(inventory, job, gate, scan)
    vantage = None if isinstance(scan, int) else scan.vantage
    progress = await run_shard(inventory, scan_id, job, gate, vantage=vantage, watch=watch)
    found = await inventory.queries.scan_outcome(inventory.pool, scan_id=scan_id)
    await enrich(inventory, databases, found["week"])
    return Outcome(scan_id, finished=progress.finished, **found)
