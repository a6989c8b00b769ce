"""`doqscan weekly`: the whole routine, unattended."""

import logging
import secrets
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

import click

from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.background import beside
from doqscan.cli.base import command, location, run_async
from doqscan.cli.commands.discovery.run import date_option, vantage_option
from doqscan.cli.commands.inventory.enrich import geo_option
from doqscan.cli.commands.operation.page import identity_options
from doqscan.cli.config import FlagOnly
from doqscan.cli.options import DURATION, Output, bundle, gate_options, output_options, publish_option
from doqscan.cli.run_display import RunProgress
from doqscan.cli.scan_display import show_plan
from doqscan.cli.scan_flags import scan_options
from doqscan.cli.verify_flags import run_verify_options
from doqscan.exclusions.gate import opened
from doqscan.exclusions.settings import GateSettings
from doqscan.inventory.connection import Inventory
from doqscan.inventory.database import open_inventory
from doqscan.inventory.weeks import week_of
from doqscan.jobs.job import Job
from doqscan.jobs.shard import check_job, run_shard
from doqscan.jobs.weekly.routine import Routine, due_stages, plan_stages
from doqscan.jobs.weekly.week import Weekly
from doqscan.operations.infopage import Identity
from doqscan.operations.metrics import keep_writing_metrics, write_metrics
from scanner.plan import Plan, make_plan
from scanner.settings import ScanSettings
from verifier.settings import VerifySettings

log = logging.getLogger(__name__)

DEFAULT_SHARDS = 8  # with --distribute


def _routine(
    publish: Path,
    vantage: str,
    identity: Identity,
    full_every: int | None,
    near_known: int,
    period: float,
    max_fall: float,
) -> Routine:
    scout = click.get_current_context().params["scout"]
    if full_every is None:
        full_every = 0 if scout else Routine.full_every
    elif not full_every and not scout:
        raise InputError(
            "with no full sweep, only --scout finds new resolvers; add it, or raise --full-every"
        )
    elif full_every == 1 and scout:
        log.warning("every week is a full sweep, so none is scouted; set full_every to 0, or above 1")
    return Routine(publish, vantage, identity, full_every, near_known, period, max_fall)


def _option(flag: str, kind: click.ParamType[Any], metavar: str, help: str) -> Any:
    default = getattr(Routine, flag.removeprefix("--").replace("-", "_"))
    return click.option(flag, type=kind, metavar=metavar, default=default, show_default=True, help=help)


routine_options = bundle(
    "routine",
    _routine,
    publish_option,
    click.option(
        "--full-every",
        type=click.IntRange(0),
        metavar="N",
        help="Sweep all targets in full every Nth week; 0 for never.  [default: 1, or 0 with --scout]",
    ),
    _option("--near-known", click.IntRange(8, 32), "LENGTH", "In between, the block around each resolver."),
    _option("--period", DURATION, "DURATION", "Refuse a plan that takes longer, such as 5d."),
    _option("--max-fall", click.FloatRange(0, 1), "SHARE", "A greater fall in responders is suspect."),
    vantage_option,
)


@command(
    "weekly",
    example="doqscan weekly --config doqscan.toml --dry-run\ndoqscan weekly --config doqscan.toml",
)
@click.option(
    "--targets", "configured_targets", metavar="RANGE", multiple=True, help="As TARGET, for the file."
)
@identity_options
@routine_options
@click.option("--distribute", is_flag=True, help="Have `doqscan worker` do the scanning, and wait for it.")
@click.option("--metrics-file", type=click.Path(dir_okay=False), help="Keep Prometheus metrics in this file.")
@click.option("--accept", cls=FlagOnly, is_flag=True, help="Publish a suspect week as `latest` after all.")
@date_option
@click.option("--dry-run", is_flag=True, help="Print the week's plan, and send nothing.")
@scan_options
@geo_option
@run_verify_options
@gate_options
@output_options()
def cli(
    configured_targets: Sequence[str],
    routine: Routine,
    distribute: bool,
    metrics_file: str | None,
    accept: bool,
    day: date | None,
    dry_run: bool,
    scan_settings: ScanSettings,
    geo: Sequence[str],
    verify_settings: VerifySettings,
    gate_settings: GateSettings,
    output: Output,
) -> None:
    """Recheck, sweep, verify, enrich and publish one week.

    Run again, it continues an unfinished week and leaves a finished one alone. It prints the week's counts,
    and fails if they are suspect.
    """
    scan = _scan_settings(scan_settings, configured_targets, distribute)
    job = Job(scan, verify_settings, gate_settings.downloaded(location()), tuple(geo))
    gate = job.gate.build(location())
    if dry_run:
        with gate:
            run_async(_preview(scan, routine, gate, week_of(day or datetime.now(UTC)), output))
        return

    async def work() -> dict[str, Any]:
        async with AsyncExitStack() as stack:
            inventory = await stack.enter_async_context(open_inventory(location()))
            if metrics_file:
                stack.push_async_callback(write_metrics, inventory, metrics_file)
                await stack.enter_async_context(beside(keep_writing_metrics(inventory, metrics_file)))
            await stack.enter_async_context(opened(gate))
            executor = (_Workers if distribute else _ThisMachine)(inventory, gate)
            return await Weekly(inventory, job, routine, gate, executor).run(day, accept)

    summary = run_async(work())
    with output.table(list(summary)) as table:
        table.write(summary)
    if summary["suspect"]:
        raise DoqscanError(
            f"the week of {summary['week']} is suspect: {summary['suspicion']}. "
            "`latest` has not moved; if the result is right, run this again with --accept"
        )


# All shards are this command's own, so it can pick their seed.
next(option for option in cli.params if option.name == "seed").default = lambda: secrets.randbits(48)


def _scan_settings(scan: ScanSettings, configured_targets: Sequence[str], distribute: bool) -> ScanSettings:
    try:
        targets = (
            scan.targets
            if click.get_current_context().params["targets"]
            else (scan.targets | AddressSet.of(*configured_targets))
        )
    except InputError as error:
        raise InputError(f"targets: {error}") from None
    if not targets:
        raise InputError("no target; list them under `targets` in the [weekly] table of the --config file")
    if scan.shard or scan.max_targets:
        raise InputError("a week takes every shard and every target; leave out --shard and --max-targets")
    return replace(
        scan, targets=targets, shards=DEFAULT_SHARDS if distribute and scan.shards == 1 else scan.shards
    )


async def _preview(scan: ScanSettings, routine: Routine, gate: Gate, week: date, output: Output) -> None:
    if location().exists():
        async with open_inventory(location()) as inventory:
            stages = await due_stages(inventory, scan, routine, gate, week)
    else:
        stages = plan_stages(scan, routine, gate, {}, routine.is_full(week, None))
    rows = [{"stage": stage.name, "partial": stage.partial, **stage.plan.to_json()} for stage in stages]
    for stage in stages:
        show_plan(stage.plan, stage.scan.unsharded())
    with output.table(list(rows[0])) as table:
        for row in rows:
            table.write(row)


@dataclass
class _ThisMachine:
    inventory: Inventory
    gate: Gate

    async def prepare(self, job: Job, plan: Plan) -> None:
        await check_job(job, self.gate)

    async def execute(self, scan_id: int, job: Job) -> None:
        for (shard,) in await self.inventory.fetch("unfinished_shards", scan_id=scan_id):
            job = job.scanning(shard=shard)
            plan = make_plan(job.scan, self.gate)
            show_plan(plan, job.scan)
            with RunProgress(plan) as shown:
                await run_shard(self.inventory, scan_id, job, self.gate, watch=shown)


class _Workers:
    def __init__(self, inventory: Inventory, gate: Gate) -> None:
        from doqscan.jobs.cluster.distribute import distribute  # needs the extra "cluster"

        self._inventory, self._gate, self._distribute = inventory, gate, distribute

    async def prepare(self, job: Job, plan: Plan) -> None:
        show_plan(plan, job.scan.unsharded())

    async def execute(self, scan_id: int, job: Job) -> None:
        await self._distribute(self._inventory, self._gate, scan_id, job)
