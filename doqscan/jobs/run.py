"""One scan into the inventory, from its start or from its checkpoint, with what it found."""

import asyncio
import logging
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from typing import Any

from blocklists.errors import InputError
from blocklists.gate import Gate
from doqscan.exclusions.gate import opened
from doqscan.formats.geo import open_databases
from doqscan.inventory.connection import Inventory
from doqscan.inventory.database import open_inventory
from doqscan.inventory.scans import load_shard
from doqscan.inventory.scope import narrowing_of
from doqscan.inventory.suspicion import judge_week
from doqscan.inventory.writing.controls import void_stale_controls
from doqscan.inventory.writing.counts import save_counts
from doqscan.inventory.writing.enrich import enrich
from doqscan.jobs.job import Job
from doqscan.jobs.known import narrowed_to_known
from doqscan.jobs.pipeline import Progress, Watcher
from doqscan.jobs.resume import Typed, resumed_job
from doqscan.jobs.shard import Display, Filing, check_job, file_scan, run_shard
from doqscan.location import Location
from scanner.plan import make_plan

log = logging.getLogger(__name__)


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


async def run(location: Location, job: Job, request: Request, display: Display) -> Outcome:
    async with open_inventory(location, create=request.needs_targets) as inventory:
        job, _ = await _requested(inventory, job, request)
        filing = Filing(request.vantage, request.day or datetime.now(UTC), partial=not request.needs_targets)
        async with opened(job.gate.build(location)) as gate:
            return await _run_shown(inventory, job, gate, request.resume or filing, display)


async def plan_run(location: Location, job: Job, request: Request) -> tuple[Job, dict[str, Any] | None]:
    """The job that `run` would do, and the position at which it would start."""
    if request.needs_targets:
        return job, None
    async with open_inventory(location, create=False) as inventory:
        return await _requested(inventory, job, request)


async def _requested(inventory: Inventory, job: Job, request: Request) -> tuple[Job, dict[str, Any] | None]:
    if request.resume is not None:
        stored = await load_shard(inventory, request.resume, job.scan.shard)
        position = (stored.position or {}).get("scan")
        return resumed_job(Job.of(stored, job.scan.shard), job, request.typed), position
    if not request.needs_targets:
        job = replace(job, scan=await narrowed_to_known(inventory, job.scan, request.near_known))
    return job, None


async def _run_shown(
    inventory: Inventory, job: Job, gate: Gate, scan: int | Filing, display: Display
) -> Outcome:
    plan = make_plan(job.scan, gate)
    display.plan(plan, job.scan, gate)
    if not plan.addresses and isinstance(scan, Filing) and job.scan.shards == 1:
        raise InputError("there is nothing to scan, so no scan is filed")
    if job.verify.audit_notice:
        log.info("%s", job.verify.audit_notice)
    if job.ask_ddr:
        log.info(
            "After the scan, each target is asked for its DDR records on UDP port %d.", job.verify.do53_port
        )
    outcome, started = None, set[int]()

    def watch(progress: Progress) -> None:
        started.add(progress.scan_id)
        shown(progress)

    try:
        with display.progress(plan) as shown:
            outcome = await run_job(inventory, job, gate, scan, watch)
    finally:
        if started and not (outcome and outcome.finished) and not job.scan.max_targets:
            shard = f" --shard {job.scan.shard}" if job.scan.shards > 1 else ""
            log.info("What was found is stored. To go on: doqscan run --resume %d%s", *started, shard)
    replied = f"{outcome.responders:,} addresses replied"
    if outcome.accepted is not None:
        replied = f"{outcome.accepted:,} addresses accepted the SYN, {outcome.responders:,} replied over QUIC"
    log.info(
        "Scan %d, week of %s: %s, and %s are verified resolvers. See `doqscan export`.",
        *(outcome.scan_id, outcome.week, replied, f"{outcome.resolvers:,}"),
        extra={"fields": vars(outcome)},
    )
    left = [shard for (shard,) in await inventory.fetch("unfinished_shards", scan_id=outcome.scan_id)]
    if outcome.finished and left:
        log.info("The scan counts once its other shards are finished too: %s.", ", ".join(map(str, left)))
    # Nothing is said of the scope if finding out would mean counting a large week.
    week = outcome.finished and await inventory.queries.counted_week_of(
        inventory.pool, scan_id=outcome.scan_id
    )
    if week and (narrowing := await narrowing_of(inventory, week)):
        remedy = f"doqscan db accept-scope --week {week}"
        log.warning("%s, so it is not complete. If that is on purpose, run `%s`", narrowing, remedy)
    if job.verify.follow_ddr and not job.ask_ddr and not outcome.responders and not job.scan.only:
        log.info("--follow-ddr starts from QUIC replies. For a list of DNS servers, add --ask-ddr.")
    if outcome.unverified and job.scan.shards == 1:
        log.warning(
            "%s responders got no verdict: excluded meanwhile, or trouble here", f"{outcome.unverified:,}"
        )
    return outcome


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
