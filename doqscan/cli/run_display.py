"""Shows a run: its scan and its verification side by side, and then what it found."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime

from blocklists.errors import InputError
from blocklists.gate import Gate
from doqscan.cli.base import progress
from doqscan.cli.scan_display import ScanProgress, show_plan
from doqscan.exclusions.gate import opened
from doqscan.inventory.connection import Inventory
from doqscan.inventory.database import open_inventory
from doqscan.inventory.scope import narrowing_of
from doqscan.jobs.job import Job
from doqscan.jobs.pipeline import Progress, Watcher
from doqscan.jobs.run import Outcome, Request, requested, run_job
from doqscan.jobs.shard import Display, Filing
from doqscan.location import Location
from scanner.plan import Plan, make_plan

log = logging.getLogger(__name__)


@contextmanager
def _bars(plan: Plan) -> Iterator[Watcher]:
    """Two bars on a terminal, and the scan's summary at the end."""
    with ScanProgress(plan) as scan, closing(progress(0, " endpoints", "verify")) as bar:

        def watch(state: Progress) -> None:
            if state.update.position and state.update is not scan.last:
                scan.add(state.update)
            bar.total = state.queued
            bar.set_postfix_str(f"backlog {state.backlog:,}", refresh=False)
            bar.update(state.checked - bar.n)

        yield watch


TERMINAL = Display(show_plan, _bars)


async def run_shown(location: Location, job: Job, request: Request) -> Outcome:
    async with open_inventory(location, create=request.needs_targets) as inventory:
        job, _ = await requested(inventory, job, request)
        filing = Filing(request.vantage, request.day or datetime.now(UTC), partial=not request.needs_targets)
        async with opened(job.gate.build(location)) as gate:
            return await _follow(inventory, job, gate, request.resume or filing)


async def _follow(inventory: Inventory, job: Job, gate: Gate, scan: int | Filing) -> Outcome:
    plan = make_plan(job.scan, gate)
    show_plan(plan, job.scan, gate)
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
        with _bars(plan) as shown:
            outcome = await run_job(inventory, job, gate, scan, watch)
    finally:
        if started and not (outcome and outcome.finished) and not job.scan.max_targets:
            shard = f" --shard {job.scan.shard}" if job.scan.shards > 1 else ""
            log.info("What was found is stored. To go on: doqscan run --resume %d%s", *started, shard)
    await _show_outcome(inventory, job, outcome)
    return outcome


async def _show_outcome(inventory: Inventory, job: Job, outcome: Outcome) -> None:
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
