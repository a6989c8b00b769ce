"""`doqscan scan`: discovery only."""

import logging
import os
from functools import partial
from pathlib import Path

import click

from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from doqscan.cli.base import command, location, run_async, typed
from doqscan.cli.config import FlagOnly
from doqscan.cli.options import Output, gate_options, output_options
from doqscan.cli.scan_display import ScanProgress, preview, show_plan
from doqscan.cli.scan_flags import no_target, scan_options
from doqscan.exclusions.settings import GateSettings
from doqscan.jobs.checkpoint import Checkpoint, Written
from doqscan.jobs.resume import Typed
from doqscan.jobs.scan import COLUMNS, CheckpointedRows, follow, write_rows
from scanner.plan import make_plan
from scanner.scan import Scan
from scanner.settings import ScanSettings

log = logging.getLogger(__name__)

_PATH = click.Path(dir_okay=False, readable=False, path_type=Path)


@command(
    "scan",
    example="""doqscan scan 127.0.1.0/24 --allow-reserved
    doqscan scan 0.0.0.0/0 -B 100M -b blocklist.txt --dry-run
    doqscan scan 0.0.0.0/0 -B 100M --scout --dry-run""",
)
@scan_options
@gate_options
@output_options()
@click.option("--dry-run", is_flag=True, help="Print the plan, and send nothing.")
@click.option("--list-targets", is_flag=True, help="Print each ip:port in sending order, and send nothing.")
@click.option("--checkpoint", type=_PATH, help="Keep the scan's state in this file, for --resume.")
@click.option("--resume", cls=FlagOnly, type=_PATH, help="Go on from this checkpoint, with its options.")
def cli(
    scan_settings: ScanSettings,
    gate_settings: GateSettings,
    output: Output,
    dry_run: bool,
    list_targets: bool,
    checkpoint: Path | None,
    resume: Path | None,
) -> None:
    """Find endpoints that speak QUIC.

    A TARGET is an address, a CIDR block or a range. Prints a row for each endpoint and probe answered.
    """
    state, written = None, Written(output.format, output.path and os.path.abspath(output.path))
    if resume:
        state = Checkpoint.load(resume)
        gate = state.resume(scan_settings, gate_settings, written, location(), typed_settings())
        scan_settings = state.settings
        if checkpoint and typed("checkpoint"):
            state.move_to(checkpoint)
    elif not scan_settings.targets:
        raise no_target("give at least one TARGET, or -i FILE; there is no default target")
    else:
        gate = gate_settings.build(location())
    if dry_run or list_targets:
        preview(scan_settings, gate, output, list_targets, state.position if state else None, verifying=False)
    elif state and state.finished:
        log.info("The scan in %s is finished.", resume)
    else:
        if checkpoint and not state:
            state = Checkpoint.start(checkpoint, scan_settings, gate_settings, written, location())
        _scan(scan_settings, gate, output, state)


def typed_settings() -> Typed:
    """The running command's flags that were on its command line, by the fields that they set."""
    fields = {"blocklist": "blocklists", "allowlist": "allowlists"}
    fields |= dict.fromkeys(("target_files", "list_files"), "targets")
    values = click.get_current_context().params
    return {fields.get(name, name) for name, value in values.items() if typed(name) and value != ()}


def _scan(settings: ScanSettings, gate: Gate, output: Output, state: Checkpoint | None) -> None:
    scan = Scan(settings, gate, state.position if state else None)
    files = [settings.pcap, *((state.path, state.written.path) if state else (output.path,))]
    named = [os.path.realpath(name) for name in files if name and name != os.devnull]
    if len(set(named)) < len(named):
        raise InputError("-o, --checkpoint and --pcap each need a file of their own")
    with gate:
        plan = make_plan(settings, gate)
        show_plan(plan, settings, gate, verifying=False)
        if state and state.position and state.position["end"]:
            log.info("Resuming at %.1f%%.", 100 * state.position["step"] / state.position["end"])
        scan.check()
        shown = ScanProgress(plan)
        try:
            if state:
                state.pin_piped_lists(gate)
                with shown, CheckpointedRows(state) as rows:
                    run_async(follow(scan, shown.add, rows.add))
            else:
                _scan_once(scan, output, shown)
        finally:
            if state and state.position and not state.finished and shown.last:
                log.info("To go on: doqscan scan --resume %s", state.path)


def _scan_once(scan: Scan, output: Output, shown: ScanProgress) -> None:
    failure = None
    with shown, output.table(COLUMNS) as table:
        try:
            run_async(follow(scan, shown.add, partial(write_rows, table)))
        except DoqscanError as error:
            if not table.count:
                raise
            failure = error  # the file is kept, with what was found
    if failure:
        raise failure
