"""The weekly job: recheck, sweep, enrich, publish. Each stage can be cut off and run again."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from datetime import UTC, date, datetime
from typing import Any

from blocklists.errors import DoqscanError
from blocklists.gate import Gate
from doqscan.background import beside
from doqscan.exclusions.gate import opened
from doqscan.formats.geo import open_databases
from doqscan.inventory.connection import Inventory
from doqscan.inventory.database import open_inventory
from doqscan.inventory.errors import InventoryError
from doqscan.inventory.lease import WEEKLY, leased
from doqscan.inventory.outage import outlasting
from doqscan.inventory.scans import load_shard
from doqscan.inventory.scope import narrowing_of
from doqscan.inventory.suspicion import judge_week
from doqscan.inventory.weeks import week_of
from doqscan.inventory.writing.controls import void_stale_controls
from doqscan.inventory.writing.counts import save_counts
from doqscan.inventory.writing.enrich import enrich
from doqscan.jobs.job import Job
from doqscan.jobs.resume import reconfigured_scan
from doqscan.jobs.shard import Display, Filing, check_job, file_scan, run_shard
from doqscan.jobs.weekly.lists import standard_lists
from doqscan.jobs.weekly.publish import make_latest, publish_week
from doqscan.jobs.weekly.routine import Routine, Stage, due_stages
from doqscan.jobs.weekly.withdraw import sole_writer, withdraw_optouts
from doqscan.location import Location
from doqscan.lookup import Names
from doqscan.operations.infopage import write_page
from doqscan.operations.metrics import keep_writing_metrics, write_metrics
from doqscan.site.folder import Keeper
from scanner.errors import Paused
from scanner.plan import make_plan

log = logging.getLogger(__name__)


async def run_week(
    location: Location, job: Job, routine: Routine, display: Display, day: date | None = None
) -> dict[str, Any]:
    """`Weekly.run`, with all that it needs opened."""
    gate = job.gate.build(location)
    async with AsyncExitStack() as stack:
        try:
            inventory = await stack.enter_async_context(open_inventory(location))
        except InventoryError:
            if routine.metrics_file:  # or the last run's file would go on saying that all is well
                await write_metrics(None, routine.metrics_file)
            raise
        if routine.metrics_file:
            stack.push_async_callback(write_metrics, inventory, routine.metrics_file)
            await stack.enter_async_context(beside(keep_writing_metrics(inventory, routine.metrics_file)))
        await stack.enter_async_context(opened(gate))
        return await Weekly(inventory, job, routine, gate, display).run(day)


class Weekly:
    def __init__(
        self, inventory: Inventory, job: Job, routine: Routine, gate: Gate, display: Display
    ) -> None:
        self._inventory, self._job, self._routine, self._gate = inventory, job, routine, gate
        self._display = display
        self._execute: Callable[[Inventory, Gate, int, Job], Awaitable[None]] = self._scan_here
        if routine.distribute:
            from doqscan.jobs.cluster.distribute import distribute  # needs the extra "cluster"

            self._execute = distribute
        self._databases = open_databases(job.geo)

    async def run(self, day: date | None = None) -> dict[str, Any]:
        """Finishes the week of `day`, or this week after what is left of the last. Returns its summary."""
        async with leased(self._inventory, WEEKLY, "another `doqscan weekly` is running on this inventory"):
            # A folder that cannot be rewritten must not cost the week. It fails the command below.
            with suppress(DoqscanError):
                await withdraw_optouts(self._inventory, self._routine.publish)
            if day is None and (
                overrun := await self._ask("weekly_overrun", week=week_of(datetime.now(UTC)))
            ):
                await outlasting(self._inventory, lambda: self._finish(overrun), Paused)
            started = day or datetime.now(UTC)
            summary = await outlasting(self._inventory, lambda: self._finish(started), Paused)
            await withdraw_optouts(self._inventory, self._routine.publish)
            return summary

    async def _finish(self, started: date) -> dict[str, Any]:
        week = week_of(started)
        run = await self._ask("weekly_run", week=week)
        stage = run and run["stage"]
        if stage == "finished":
            log.info("the week of %s is finished already", week)
            return await self._summary(week)
        scans = await self._stages_left(week) if stage in (None, "recheck", "sweep") else []
        for check in self._routine.checks(scans, self._gate):
            check()
        log.info("%s the week of %s", "continuing" if stage else "starting", week)
        self._routine.publish.mkdir(parents=True, exist_ok=True)
        if self._gate.contact:
            scan = self._job.scan
            write_page(
                self._routine.publish / "page",
                self._routine.identity.sending_from(self._gate.source_ips.values()),
                self._gate.contact,
                scan.ports,
                scan.probes,
                scan.scout_port if scan.scout else None,
                self._job.verify.audit,
            )
        for due in scans:
            await self._scan(due, started)
        if stage != "publish":
            await self._enter(week, "enrich")
            await enrich(self._inventory, self._databases, week)
            await judge_week(self._inventory, week, self._routine.max_fall)
        return await self._publish(week)

    async def _stages_left(self, week: date) -> list[Stage]:
        """From the last one that was begun. What that has found must not add a stage before it."""
        stages = await due_stages(self._inventory, self._job.scan, self._routine, self._gate, week)
        begun = [await self._ask("weekly_scan", week=week, stage=stage.name) for stage in stages]
        return stages[max((place for place, scan_id in enumerate(begun) if scan_id), default=0) :]

    async def _scan(self, stage: Stage, started: date) -> None:
        week, job = week_of(started), replace(self._job, scan=stage.scan)
        scan_id = await self._ask("weekly_scan", week=week, stage=stage.name)
        if scan_id is None:
            if self._routine.distribute:
                self._display.plan(stage.plan, job.scan.unsharded(), self._gate)
            else:
                await check_job(job, self._gate)
            filing = Filing(self._routine.vantage, started, stage.partial, stage.name)
            scan_id = await file_scan(self._inventory, job, self._gate, filing)
        else:
            filed = Job.of(await load_shard(self._inventory, scan_id), 0).scan
            job = replace(job, scan=reconfigured_scan(filed, job.scan))
        await self._enter(week, "recheck" if stage.name == "recheck" else "sweep")
        await self._execute(self._inventory, self._gate, scan_id, job)
        if await self._inventory.fetch("unfinished_shards", scan_id=scan_id):
            raise DoqscanError(
                f"the {stage.name} has stopped short; run `doqscan weekly` again to continue it"
            )
        if job.verify.audit:
            await void_stale_controls(self._inventory, scan_id)

    async def _scan_here(self, inventory: Inventory, gate: Gate, scan_id: int, job: Job) -> None:
        for (shard,) in await inventory.fetch("unfinished_shards", scan_id=scan_id):
            job = job.scanning(shard=shard)
            self._display.plan(plan := make_plan(job.scan, gate), job.scan, gate)
            with self._display.progress(plan) as shown:
                await run_shard(inventory, scan_id, job, gate, watch=shown)

    async def _publish(self, week: date) -> dict[str, Any]:
        await self._enter(week, "publish")
        await save_counts(self._inventory)
        summary = await self._summary(week)
        routine, root = self._routine, self._routine.publish
        lists = [*standard_lists(routine.check_names), *routine.lists]
        keeper = Keeper(routine.identity.operator, routine.identity.optout_email, self._gate.contact)
        look_up = Names(self._gate, routine.resolver).all
        # An opt-out that comes too late for these files waits here, and then rewrites them.
        async with sole_writer(root):
            folder = await publish_week(self._inventory, week, root, summary, lists, keeper, look_up)
            if not summary["suspect"]:
                make_latest(folder)
        await self._enter(week, "finished")
        log.info("published %s", folder)
        if narrowing := await narrowing_of(self._inventory, week):
            log.warning("%s, so it is not complete. If that is on purpose, add --accept once", narrowing)
        return summary

    async def _summary(self, week: date) -> dict[str, Any]:
        run = await self._ask("weekly_run", week=week)
        counts = await self._ask("week_counts", week=week)
        return {**counts, "suspect": run["suspect"], "suspicion": run["suspicion"]}

    async def _enter(self, week: date, stage: str) -> None:
        await self._ask("enter_weekly_stage", week=week, stage=stage)
        log.info("stage: %s", stage, extra={"fields": {"week": week, "stage": stage}})

    async def _ask(self, query: str, **parameters: Any) -> Any:
        return await getattr(self._inventory.queries, query)(self._inventory.pool, **parameters)
