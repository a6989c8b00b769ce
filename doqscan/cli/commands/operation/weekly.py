"""`doqscan weekly`: the whole routine, unattended."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Any

import click

from blocklists.errors import DoqscanError, InputError
from blocklists.sets import AddressSet
from doqscan.cli.base import command, location, run_async
from doqscan.cli.commands.discovery.run import date_option, vantage_option
from doqscan.cli.commands.inventory.enrich import geo_option
from doqscan.cli.commands.operation.page import identity_options
from doqscan.cli.config import FlagOnly
from doqscan.cli.endpoints import resolver_option
from doqscan.cli.export_flags import configured_lists
from doqscan.cli.flags import bundle, flags_of
from doqscan.cli.messages import warn_of_refusals
from doqscan.cli.options import DURATION, Output, gate_options, output_options, publish_option
from doqscan.cli.run_display import TERMINAL
from doqscan.cli.scan_display import sending_checks, show_plan
from doqscan.cli.scan_flags import scan_options
from doqscan.cli.verify_flags import run_verify_options
from doqscan.exclusions.settings import GateSettings
from doqscan.formats.geo import open_databases
from doqscan.inventory.database import open_inventory
from doqscan.inventory.suspicion import accept_week
from doqscan.jobs.job import Job
from doqscan.jobs.weekly.routine import Routine, plan_week
from doqscan.jobs.weekly.week import run_week
from doqscan.operations.infopage import Identity
from scanner.settings import ScanSettings
from verifier.settings import VerifySettings

log = logging.getLogger(__name__)

_flag = flags_of(Routine, "The week")


def _routine(full_every: int | None, **rest: Any) -> Routine:
    scout = click.get_current_context().params["scout"]
    return Routine(
        full_every=int(not scout) if full_every is None else full_every, lists=configured_lists(), **rest
    )


@command(
    "weekly",
    example="doqscan weekly --config doqscan.toml --dry-run\ndoqscan weekly --config doqscan.toml",
)
@flags_of(ScanSettings, "Targets")("--targets configured", "RANGE", "As TARGET, for the file.", multiple=True)
@identity_options
@bundle(
    "routine",
    _routine,
    publish_option,
    vantage_option,
    _flag(
        "--full-every",
        "N",
        "Sweep all targets in full every Nth week; 0 for never.  [default: 1, or 0 with --scout]",
        type=click.IntRange(0),
        default=None,
    ),
    _flag(
        "--near-known", "LENGTH", "In between, the block around each resolver.", type=click.IntRange(8, 32)
    ),
    _flag("--period", "DURATION", "Refuse a plan that takes longer, such as 5d.", type=DURATION),
    _flag("--max-fall", "SHARE", "A greater fall in resolvers is suspect.", type=click.FloatRange(0, 1)),
    _flag("--distribute", None, "Have `doqscan worker` do the scanning, and wait for it."),
    _flag("--check-names", None, "Keep a name in dnsproxy.txt only if it leads to a verified address."),
    resolver_option,
    _flag("--metrics-file", None, "Keep Prometheus metrics in this file.", type=click.Path(dir_okay=False)),
)
@click.option(
    "--accept",
    cls=FlagOnly,
    is_flag=True,
    help="Accept a suspect week, whichever command filled it, or a smaller scope.",
)
@date_option
@click.option("--dry-run", is_flag=True, help="Print the week's plan, and send nothing.")
@scan_options
@geo_option
@run_verify_options
@gate_options
@output_options()
def cli(
    configured: Sequence[str],
    routine: Routine,
    identity: Identity,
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
    if accept and not dry_run and not (day := run_async(_accept(day))):
        return
    scan = routine.scan_of(replace(scan_settings, targets=_targets(scan_settings, configured)))
    job = Job(scan, verify_settings, gate_settings.downloaded(location()), tuple(geo))
    if verify_settings.audit_notice:
        log.info("%s", verify_settings.audit_notice)
    routine = replace(routine, identity=identity)
    if dry_run:
        _preview(job, routine, day, output)
        return
    summary = run_async(run_week(location(), job, routine, TERMINAL, day))
    output.write(list(summary), [summary])
    if summary["suspect"]:
        raise DoqscanError(
            f"the week of {summary['week']} is suspect: {summary['suspicion']}. "
            "`latest` has not moved; if the result is right, run this again with --accept"
        )


async def _accept(day: date | None) -> date | None:
    async with open_inventory(location(), create=False) as inventory:
        return await accept_week(inventory, day)


def _targets(scan: ScanSettings, configured: Sequence[str]) -> AddressSet:
    """A TARGET on the command line takes the place of the configured ones."""
    try:
        return scan.targets | AddressSet.of(
            *(() if click.get_current_context().params["targets"] else configured)
        )
    except InputError as error:
        raise InputError(f"targets: {error}") from None


def _preview(job: Job, routine: Routine, day: date | None, output: Output) -> None:
    with job.gate.build(location()) as gate:
        stages = run_async(plan_week(location(), job.scan, routine, gate, day))
        for stage in stages:
            show_plan(stage.plan, stage.scan.unsharded())
        here = [] if routine.distribute else sending_checks(stages[-1].scan, gate)
        warn_of_refusals([*routine.checks(stages, gate), *here, partial(open_databases, job.geo)])
    rows = [{"stage": stage.name, "partial": stage.partial, **stage.plan.to_json()} for stage in stages]
    output.write(list(rows[0]), rows)
