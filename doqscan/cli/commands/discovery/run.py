"""`doqscan run`: scan and verify, overlapped, into the inventory."""

import logging
import socket
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import click

from doqscan.cli.base import command, location, run_async
from doqscan.cli.commands.discovery.scan import typed_settings
from doqscan.cli.commands.inventory.enrich import geo_option
from doqscan.cli.config import FlagOnly
from doqscan.cli.flags import bundle, flags_of
from doqscan.cli.messages import warn_of_refusals
from doqscan.cli.options import DATE, Output, gate_options, output_options
from doqscan.cli.run_display import run_shown
from doqscan.cli.scan_display import preview
from doqscan.cli.scan_flags import no_target, scan_options
from doqscan.cli.verify_flags import run_verify_options
from doqscan.exclusions.settings import GateSettings
from doqscan.formats.geo import open_databases
from doqscan.jobs.job import Job
from doqscan.jobs.run import Request, plan_run
from scanner.settings import ScanSettings
from verifier.settings import VerifySettings

_flag = flags_of(Request)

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
@bundle(
    "request",
    Request,
    _flag("--known", None, "Recheck only the endpoints that were verified before.", cls=FlagOnly),
    _flag(
        "--near-known",
        "LENGTH",
        "Scan the IPv4 block of this prefix length, such as 16, around each known resolver.",
        cls=FlagOnly,
        type=click.IntRange(8, 32),
    ),
    _flag("--resume", "SCAN_ID", "Continue a scan, with its options.", cls=FlagOnly, type=int),
    date_option,
    vantage_option,
)
@flags_of(Job, "Verification")(
    "--ask-ddr",
    None,
    "For a list of DNS servers: ask each for DDR over Do53, and follow it. Implies --follow-ddr.",
    cls=FlagOnly,
)
@geo_option
@run_verify_options
@gate_options
@click.option("--dry-run", is_flag=True, help="Print the plan, and send nothing.")
@click.option("--list-targets", is_flag=True, help="Print each ip:port in sending order, and send nothing.")
@output_options()
def cli(
    scan_settings: ScanSettings,
    request: Request,
    ask_ddr: bool,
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
    if not scan_settings.targets and request.needs_targets:
        raise no_target("give an address, a CIDR block, a range, -i FILE or --known")
    job = Job(scan_settings, verify_settings, gate_settings.downloaded(location()), tuple(geo), ask_ddr)
    request = replace(request, typed=typed_settings())
    if dry_run or list_targets:
        job, position = run_async(plan_run(location(), job, request))
        preview(job.scan, job.gate.build(location()), output, list_targets, position)
        if not list_targets:
            warn_of_refusals([partial(open_databases, job.geo)])
            if job.verify.audit_notice:
                logging.getLogger(__name__).info("%s", job.verify.audit_notice)
        return
    outcome = vars(run_async(run_shown(location(), job, request)))
    output.write(list(outcome), [outcome])
