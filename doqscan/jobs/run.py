"""One scan into the inventory, from its start or from its checkpoint, with what it found."""

import asyncio
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from blocklists.errors import InputError
from blocklists.gate import Gate
from doqscan.formats.geo import open_databases
from doqscan.inventory.connection import Inventory
from doqscan.inventory.database import open_inventory
from doqscan.inventory.scans import load_shard
from doqscan.inventory.suspicion import judge_week
from doqscan.inventory.writing.controls import void_stale_controls
from doqscan.inventory.writing.counts import save_counts
from doqscan.inventory.writing.enrich import enrich
from doqscan.jobs.job import Job
from doqscan.jobs.known import narrowed_to_known
from doqscan.jobs.pipeline import Watcher
from doqscan.jobs.resume import Typed, resumed_job
from doqscan.jobs.shard import Filing, check_job, file_scan, run_shard
from doqscan.location import Location


@dataclass(frozen=True)
class Request:
    """Which scan to run: of the job's targets, of the known resolvers or their blocks, or a stored one."""

    vantage: str
    day: date | None = None
    known: bool = False
    near_known: int | None = None  # prefix length
    resume: int | None = None
    typed: Typed = ()

    def __post_init__(self) -> None:
        if self.known + (self.near_known is not None) + (self.resume is not None) > 1:
            raise InputError("give only one of --known, --near-known and --resume")

    @property
    def needs_targets(self) -> bool:
        return not self.known and self.near_known is None and self.resume is None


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


async def plan_run(location: Location, job: Job, request: Request) -> tuple[Job, dict[str, Any] | None]:
    """The job that `run` would do, and the position at which it would start."""
    if request.needs_targets:
        return job, None
    async with open_inventory(location, create=False) as inventory:
        return await requested(inventory, job, request)


async def requested(inventory: Inventory, job: Job, request: Request) -> tuple[Job, dict[str, Any] | None]:
    if request.resume is not None:
        stored = await load_shard(inventory, request.resume, job.scan.shard)
        position = (stored.position or {}).get("scan")
        return resumed_job(Job.of(stored, job.scan.shard), job, request.typed), position
    if not request.needs_targets:
        job = replace(job, scan=await narrowed_to_known(inventory, job.scan, request.near_known))
    return job, None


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
    if job.verify.audit:
        await void_stale_controls(inventory, scan_id)
        await save_counts(inventory, after_scan=scan_id)
    found = await inventory.queries.outcome_of_scan(inventory.pool, scan_id=scan_id)
    if progress.finished:
        await judge_week(inventory, found["week"])
    await enrich(inventory, databases, found["week"])
    return Outcome(scan_id, finished=progress.finished, **found)
