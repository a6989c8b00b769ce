"""`doqscan scan`: discovery only."""

import logging
import os
from dataclasses import fields, replace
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
from doqscan.jobs.checkpoint import Checkpoint, Exclusions, Written, refuse_to_overwrite
from doqscan.jobs.scan import COLUMNS, CheckpointedRows, follow, write_rows
from scanner.plan import make_plan
from scanner.scan import Scan
from scanner.settings import ScanSettings

log = logging.getLogger(__name__)

_PATH = click.Path(dir_okay=False, readable=False, path_type=Path)
# These decide what a position means.
_FIXED = ("ports", "probes", "scout", "scout_port", "repeat", "seed", "shards", "shard", "max_targets")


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
    state = None
    if resume:
        state = Checkpoint.load(resume)
        gate = _restore(state, scan_settings, gate_settings, output)
        scan_settings = state.settings
        if checkpoint and typed("checkpoint") and checkpoint.resolve() != resume.resolve():
            refuse_to_overwrite(checkpoint)
            state.path = checkpoint
    elif not scan_settings.targets:
        raise no_target("give at least one TARGET, or -i FILE; there is no default target")
    else:
        gate = gate_settings.build(location())
    if dry_run or list_targets:
        preview(scan_settings, gate, output, list_targets, state.position if state else None)
    elif state and state.finished:
        log.info("The scan in %s is finished.", resume)
    else:
        if checkpoint and not state:
            state = _new_checkpoint(checkpoint, scan_settings, gate_settings, output)
        _scan(scan_settings, gate, output, state)


def resumed_settings(saved: ScanSettings, given: ScanSettings) -> ScanSettings:
    """The saved settings, with the pace and the path as flags of the running command change them."""
    changes = {
        field.name: getattr(given, field.name)
        for field in fields(given)
        if field.name != "targets" and typed(field.name)
    }
    if (
        given.targets
        and any(map(typed, ("targets", "target_files", "list_files")))
        and given.targets != saved.targets
    ):
        raise InputError("a resumed scan keeps its targets; leave them out")
    for name in _FIXED:
        if name in changes and changes[name] != getattr(saved, name):
            flag = "probe" if name == "probes" else name.replace("_", "-")
            raise InputError(f"a resumed scan keeps its --{flag}; leave it out")
    if "rate" in changes or "bandwidth" in changes:
        changes = {"rate": None, "bandwidth": None} | changes
    if changes.get("sender") == "udp":
        changes.setdefault("gateway_mac", None)
    return replace(saved, **changes)


def _absolute(path: str | None) -> str | None:
    return path and os.path.abspath(path)


def _new_checkpoint(path: Path, settings: ScanSettings, gate: GateSettings, output: Output) -> Checkpoint:
    refuse_to_overwrite(path)
    settings = replace(settings, pcap=_absolute(settings.pcap))
    written = Written(output.format, _absolute(output.path))
    return Checkpoint(path, settings, Exclusions.of(gate, location()), written)


def _restore(state: Checkpoint, settings: ScanSettings, gate: GateSettings, output: Output) -> Gate:
    """Applies this command's flags to the checkpoint."""
    state.settings = resumed_settings(state.settings, replace(settings, pcap=_absolute(settings.pcap)))
    saved = state.exclusions
    if typed("allow_reserved") and not saved.allow_reserved:
        raise InputError("a resumed scan cannot be widened with --allow-reserved")
    if typed("allowlist") and not set(map(os.path.abspath, gate.allowlists)) <= set(saved.allowlists):
        raise InputError("a resumed scan keeps its -w files; edit those, or add a -b file")
    path = _absolute(output.path) if typed("output") else state.written.path
    if path != state.written.path:
        state.written = Written(output.format, path)
    elif typed("format") and output.format != state.written.format:
        if path:
            raise InputError(f"{path} is written as {state.written.format}; give -o with another name")
        state.written = Written(output.format, None)
    contact = gate.contact if typed("contact") or not saved.contact else None
    return state.restore_gate(location(), gate.blocklists, contact)


def _scan(settings: ScanSettings, gate: Gate, output: Output, state: Checkpoint | None) -> None:
    scan = Scan(settings, gate, state.position if state else None)
    files = [settings.pcap, *((state.path, state.written.path) if state else (output.path,))]
    named = [os.path.realpath(name) for name in files if name and name != os.devnull]
    if len(set(named)) < len(named):
        raise InputError("-o, --checkpoint and --pcap each need a file of their own")
    with gate:
        plan = make_plan(settings, gate)
        show_plan(plan, settings, gate)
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
