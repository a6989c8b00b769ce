"""`doqscan run`: scan and verify, overlapped, into the inventory."""

import logging
import socket
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from datetime import UTC, date, datetime

import click

from blocklists.errors import InputError
from blocklists.gate import Gate
from doqscan.cli.base import command, location, run_async, typed
from doqscan.cli.commands.discovery.scan import resumed_settings
from doqscan.cli.commands.inventory.enrich import geo_option
from doqscan.cli.config import FlagOnly
from doqscan.cli.options import DATE, Output, gate_options, output_options
from doqscan.cli.run_display import RunProgress
from doqscan.cli.scan_display import preview, show_plan
from doqscan.cli.scan_flags import no_target, scan_options
from doqscan.cli.verify_flags import run_verify_options
from doqscan.exclusions.gate import opened
from doqscan.exclusions.settings import GateSettings
from doqscan.inventory.connection import Inventory
from doqscan.inventory.database import open_inventory
from doqscan.inventory.scans import known_endpoints, load_shard
from doqscan.jobs import known as narrowing
from doqscan.jobs.job import Job
from doqscan.jobs.run import Outcome, run_job
from doqscan.jobs.shard import Filing
from scanner.plan import make_plan
from scanner.settings import ScanSettings
from verifier.settings import VerifySettings

log = logging.getLogger(__name__)

vantage_option = click.option(
    "--vantage",
    metavar="NAME",
    default=socket.gethostname,
    help="The vantage point.  [default: the host's name]",
)
date_option = click.option(
    "--date", "day", type=DATE, help="File the results under this day.  [default: today]"
)


@command(
    "run",
    example="""doqscan lab -- doqscan run 127.53.0.0/16 --allow-reserved --rate 0
    doqscan run 0.0.0.0/0 -B 100M --probe initial --dry-run""",
)
@scan_options
@click.option(
    "--known", cls=FlagOnly, is_flag=True, help="Recheck only the endpoints that were verified before."
)
@click.option(
    "--near-known",
    cls=FlagOnly,
    type=click.IntRange(8, 32),
    metavar="LENGTH",
    help="Scan the IPv4 block of this prefix length, such as 16, around each known resolver.",
)
@click.option(
    "--resume", cls=FlagOnly, type=int, metavar="SCAN_ID", help="Continue a scan, with its options."
)
@click.option(
    "--ask-ddr",
    cls=FlagOnly,
    is_flag=True,
    help="For a list of DNS servers: ask each for DDR over Do53, and follow it. Implies --follow-ddr.",
)
@date_option
@vantage_option
@geo_option
@run_verify_options
@gate_options
@click.option("--dry-run", is_flag=True, help="Print the plan, and send nothing.")
@click.option("--list-targets", is_flag=True, help="Print each ip:port in sending order, and send nothing.")
@output_options()
def cli(
    scan_settings: ScanSettings,
    known: bool,
    near_known: int | None,
    resume: int | None,
    ask_ddr: bool,
    day: date | None,
    vantage: str,
    geo: Sequence[str],
    verify_settings: VerifySettings,
    gate_settings: GateSettings,
    dry_run: bool,
    list_targets: bool,
    output: Output,
) -> None:
    """Scan, verify what replies, and store it all in the inventory.

    A TARGET is an address, a CIDR block or a range. With --known or --near-known, targets only limit the
    scan, which is marked as partial. Prints one row that sums the scan up.
    """
    narrowed = known or near_known is not None
    if known + (near_known is not None) + (resume is not None) > 1:
        raise click.UsageError("give only one of --known, --near-known and --resume")
    if not scan_settings.targets and not narrowed and resume is None:
        raise no_target("give an address, a CIDR block, a range, -i FILE or --known")
    verify_settings = replace(verify_settings, follow_ddr=verify_settings.follow_ddr or ask_ddr)
    job = Job(scan_settings, verify_settings, gate_settings.downloaded(location()), tuple(geo), ask_ddr)
    looking = dry_run or list_targets
    if looking and not narrowed and resume is None:
        preview(job.scan, job.gate.build(location()), output, list_targets)
        return

    async def work(job: Job) -> None:
        async with AsyncExitStack() as stack:
            new = not narrowed and resume is None
            inventory = await stack.enter_async_context(open_inventory(location(), create=new))
            position = None
            if resume is not None:
                stored = await load_shard(inventory, resume, job.scan.shard)
                position = (stored.position or {}).get("scan")
                job = _resumed(Job.of(stored, job.scan.shard), job)
            elif narrowed:
                job = replace(job, scan=await _narrowed(inventory, job.scan, near_known))
            gate = job.gate.build(location())
            if looking:
                preview(job.scan, gate, output, list_targets, position)
                return
            await stack.enter_async_context(opened(gate))
            filing = Filing(vantage, day or datetime.now(UTC), partial=narrowed)
            outcome = vars(await _run(inventory, job, gate, filing if resume is None else resume))
        with output.table(list(outcome)) as table:
            table.write(outcome)

    run_async(work(job))


async def _narrowed(inventory: Inventory, scan: ScanSettings, prefix_length: int | None) -> ScanSettings:
    known = await known_endpoints(inventory)
    within = " within these targets and ports" if known else "; scan some targets, or `doqscan import` a list"
    if prefix_length is None:
        scan = narrowing.only_known(scan, known)
    else:
        scan = narrowing.near_known(scan, known, prefix_length)
    if not scan.targets:
        raise InputError(f"the inventory knows no resolver{within}")
    return scan


def _resumed(saved: Job, given: Job) -> Job:
    """The saved job, with what this command's flags change."""
    gate = saved.gate.resumed_with(given.gate)
    changes = {name: value for name, value in vars(given.verify).items() if typed(name)}
    scan = resumed_settings(saved.scan, given.scan)
    return Job(
        scan, replace(saved.verify, **changes), gate, given.geo or saved.geo, given.ask_ddr or saved.ask_ddr
    )


async def _run(inventory: Inventory, job: Job, gate: Gate, scan: int | Filing) -> Outcome:
    plan = make_plan(job.scan, gate)
    show_plan(plan, job.scan, gate)
    if not plan.addresses and isinstance(scan, Filing) and job.scan.shards == 1:
        raise InputError("there is nothing to scan, so no scan is filed")
    if job.ask_ddr:
        log.info(
            "After the scan, each target is asked for its DDR records on UDP port %d.", job.verify.do53_port
        )
    outcome, shown = None, RunProgress(plan)
    try:
        with shown:
            outcome = await run_job(inventory, job, gate, scan, shown)
    finally:
        if shown.scan_id and not (outcome and outcome.finished) and not job.scan.max_targets:
            shard = f" --shard {job.scan.shard}" if job.scan.shards > 1 else ""
            log.info("What was found is stored. To go on: doqscan run --resume %d%s", shown.scan_id, shard)
    replied = f"{outcome.responders:,} addresses replied"
    if outcome.accepted is not None:
        replied = f"{outcome.accepted:,} addresses accepted the SYN, {outcome.responders:,} replied over QUIC"
    log.info(
        "Scan %d, week of %s: %s, and %s are verified resolvers. See `doqscan export`.",
        *(outcome.scan_id, outcome.week, replied, f"{outcome.resolvers:,}"),
        extra={"fields": vars(outcome)},
    )
    if job.verify.follow_ddr and not job.ask_ddr and not outcome.responders and not job.scan.only:
        log.info("--follow-ddr starts from QUIC replies. For a list of DNS servers, add --ask-ddr.")
    if outcome.unverified and job.scan.shards == 1:
        log.warning(
            "%s responders got no verdict: excluded meanwhile, or trouble here", f"{outcome.unverified:,}"
        )
    return outcome
