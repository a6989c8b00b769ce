"""One scan into the inventory, from its start or from its checkpoint, with what it found."""

import asyncio
from dataclasses import dataclass
from datetime import date

from blocklists.gate import Gate
from doqscan.inventory.connection import Inventory
from doqscan.inventory.writing.enrich import enrich, open_databases
from doqscan.jobs.job import Job
from doqscan.jobs.shard import Filing, Watcher, check_job, file_scan, run_shard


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
    accepted: int | None = None  # the SYN of a scouted scan


async def run_job(
    inventory: Inventory, job: Job, gate: Gate, scan: int | Filing, watch: Watcher = lambda _: None
) -> Outcome:
    """Files a new scan, or continues the one with this id. The gate must be open."""
    databases = await asyncio.to_thread(open_databases, job.geo)
    checked = None
    if isinstance(scan, int):
        scan_id, vantage = scan, None
    else:
        checked = await check_job(job, gate)
        scan_id, vantage = await file_scan(inventory, job, gate, scan), scan.vantage
    progress = await run_shard(inventory, scan_id, job, gate, checked=checked, vantage=vantage, watch=watch)
    found = await inventory.queries.outcome_of_scan(inventory.pool, scan_id=scan_id)
    await enrich(inventory, databases, found["week"])
    return Outcome(scan_id, finished=progress.finished, **found)
