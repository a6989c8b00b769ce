"""What a scan keeps when it is resumed, and what may change. It never widens, and ignores no flag."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace

from blocklists.errors import InputError
from blocklists.text import FileName
from doqscan.exclusions.settings import PIPE, GateSettings, lasting
from doqscan.jobs.job import Job
from scanner.settings import ScanSettings

log = logging.getLogger(__name__)

# The settings that were asked for this time, by their fields' names. The rest are only defaults.
Typed = Collection[str]

# These decide what a position means.
_PROBED = ("targets", "only", "ports", "probes", "scout", "scout_port", "repeat", "max_targets")
_FIXED = (*_PROBED, "seed", "shards", "shard")


def resumed_job(saved: Job, given: Job, typed: Typed) -> Job:
    return Job(
        resumed_scan(saved.scan, given.scan, typed),
        replace(saved.verify, **{name: value for name, value in vars(given.verify).items() if name in typed}),
        resumed_gate(saved.gate, given.gate, typed),
        given.geo or saved.geo,
        given.ask_ddr or saved.ask_ddr,
    )


def resumed_scan(saved: ScanSettings, given: ScanSettings, typed: Typed) -> ScanSettings:
    """The pace and the path may change."""
    changes = {name: value for name, value in vars(given).items() if name in typed}
    for name in _FIXED:
        if name in changes and changes[name] != getattr(saved, name):
            if name == "targets":
                raise InputError("a resumed scan keeps its targets; leave them out")
            flag = "probe" if name == "probes" else name.replace("_", "-")
            raise InputError(f"a resumed scan keeps its --{flag}; leave it out")
    if "rate" in changes or "bandwidth" in changes:
        changes = {"rate": None, "bandwidth": None} | changes
    if changes.get("sender") == "udp":
        changes.setdefault("gateway_mac", None)
    return replace(saved, **changes)


def reconfigured_scan(saved: ScanSettings, today: ScanSettings) -> ScanSettings:
    """For an unattended job, which must not stop at a refusal: what may change is as configured today."""
    return replace(today, **{name: getattr(saved, name) for name in _FIXED})


def resumed_gate(saved: GateSettings, given: GateSettings, typed: Typed) -> GateSettings:
    """Blocklists add up. Allowlists are joined, so another one would widen a scan that has any."""
    if "allow_reserved" in typed and given.allow_reserved and not saved.allow_reserved:
        raise InputError("a resumed scan cannot be widened with --allow-reserved")
    allowlists = given.allowlists
    if saved.allowlists and PIPE not in saved.allowlists:
        if allowlists and set(lasting(allowlists)) != set(saved.allowlists):
            refusal = "a resumed scan keeps its -w files; edit those, or add a -b file"
            if "allowlists" in typed:
                raise InputError(refusal)
            log.warning("the configured allowlist is not used: %s", refusal)
        allowlists = ()
    return replace(
        saved,
        blocklists=_joined(saved.blocklists, given.blocklists, "blocklists" in typed, "-b"),
        allowlists=_joined(saved.allowlists, allowlists, "allowlists" in typed, "-w"),
        column=saved.column if saved.allowlists else given.column,
        contact=given.contact if "contact" in typed else saved.contact or given.contact,
        source_ip=given.source_ip if "source_ip" in typed else saved.source_ip or given.source_ip,
    )


def _joined(saved: Sequence[FileName], given: Sequence[FileName], typed: bool, flag: str) -> list[FileName]:
    files = [name for name in saved if name != PIPE]
    added = [name for name, stored in zip(given, lasting(given), strict=True) if stored not in files]
    # A file from the configuration was not named as the pipe's stand-in.
    if PIPE in saved and not (added if typed else PIPE in lasting(added)):
        raise InputError(f"this scan read a list from a pipe; give it again with {flag}")
    return files + added
