"""The weekly job: recheck, sweep, enrich, publish. Each stage can be cut off and run again."""

import logging
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime
from typing import Any, Protocol

from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from doqscan.inventory.connection import Inventory
from doqscan.inventory.lease import WEEKLY, leased
from doqscan.inventory.outage import outlasting
from doqscan.inventory.scans import load_shard
from doqscan.inventory.weeks import week_of
from doqscan.inventory.writing.counts import save_counts
from doqscan.inventory.writing.enrich import enrich, open_databases
from doqscan.jobs.job import Job
from doqscan.jobs.shard import Filing, file_scan
from doqscan.jobs.weekly.publish import point_latest_at, publish_week
from doqscan.jobs.weekly.routine import Routine, Stage, due_stages
from doqscan.jobs.weekly.suspicion import suspicion_of
from doqscan.jobs.weekly.withdraw import sole_writer, withdraw_optouts
from doqscan.operations.infopage import write_page
from scanner.errors import Paused
from scanner.plan import Plan

log = logging.getLogger(__name__)

# What a scan keeps when it is continued. The rest, such as the rate, follows today's configuration.
_PINNED = ("targets", "only", "ports", "probes", "seed", "shards", "repeat", "scout", "scout_port")


class Executor(Protocol):
    """Does a stage's scanning: on this machine, or through workers."""

    async def prepare(self, job: Job, plan: Plan) -> None:
        """Called before a new scan is filed. Raises if it could not start."""

    async def execute(self, scan_id: int, job: Job) -> None:
        """Brings every shard to its end."""


class Weekly:
    def __init__(
        self, inventory: Inventory, job: Job, routine: Routine, gate: Gate, executor: Executor
    ) -> None:
        self._inventory, self._job, self._routine, self._gate = inventory, job, routine, gate
        self._executor = executor
        self._databases = open_databases(job.geo)

    async def run(self, day: date | None = None, accept: bool = False) -> dict[str, Any]:
        """Finishes the week of `day`, or this week after what is left of the last. Returns its summary."""
        async with leased(self._inventory, WEEKLY, "another `doqscan weekly` is running on this inventory"):
            # A folder that cannot be rewritten must not cost the week. It fails the command below.
            with suppress(DoqscanError):
                await withdraw_optouts(self._inventory, self._routine.publish)
            if accept:
                day = await self._ask("accept_week", week=day and week_of(day))
                if day is None:
                    raise InputError("there is no suspect week to accept; see `doqscan status`")
            elif day is None and (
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
        stage = run["stage"] if run else "recheck"
        if stage == "finished":
            log.info("the week of %s is finished already", week)
            return await self._summary(week)
        log.info("%s the week of %s", "continuing" if run else "starting", week)
        self._routine.publish.mkdir(parents=True, exist_ok=True)
        if self._gate.contact:
            scan = self._job.scan
            write_page(
                self._routine.publish / "page",
                self._routine.identity,
                self._gate.contact,
                scan.ports,
                scan.probes,
                scan.scout_port if scan.scout else None,
            )
        if stage in ("recheck", "sweep"):
            for due in await self._stages_left(week):
                await self._scan(due, started)
        if stage != "publish":
            await self._enter(week, "enrich")
            await enrich(self._inventory, self._databases, week)
            suspicion = await suspicion_of(self._inventory, week, self._routine.max_fall)
            await self._ask("suspect_week", week=week, suspicion=suspicion)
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
            self._gate.require_contact(stage.plan.public)
            await self._executor.prepare(job, stage.plan)
            filing = Filing(self._routine.vantage, started, stage.partial, stage.name)
            scan_id = await file_scan(self._inventory, job, self._gate, filing)
        else:
            filed = Job.of(await load_shard(self._inventory, scan_id), 0).scan
            job = job.scanning(**{name: getattr(filed, name) for name in _PINNED})
        await self._enter(week, "recheck" if stage.name == "recheck" else "sweep")
        await self._executor.execute(scan_id, job)
        if await self._inventory.fetch("unfinished_shards", scan_id=scan_id):
            raise DoqscanError(
                f"the {stage.name} has stopped short; run `doqscan weekly` again to continue it"
            )

    async def _publish(self, week: date) -> dict[str, Any]:
        await self._enter(week, "publish")
        await save_counts(self._inventory)
        summary = await self._summary(week)
        # An opt-out that comes too late for these files waits here, and then rewrites them.
        async with sole_writer(self._routine.publish):
            folder = await publish_week(self._inventory, week, self._routine.publish, summary)
        if not summary["suspect"]:
            point_latest_at(folder)
        await self._enter(week, "finished")
        log.info("published %s", folder)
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
