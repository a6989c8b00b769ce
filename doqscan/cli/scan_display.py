"""Shows a scan's plan, its progress and its summary."""

import json
import logging
import math
import sys
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

from blocklists.gate import Gate
from doqscan.cli.base import progress
from doqscan.cli.messages import counted, warn_of_refusals
from doqscan.cli.options import Output
from doqscan.exclusions.accounts import all_excluded
from scanner.plan import Plan, exclusions_now, list_targets, make_plan
from scanner.preflight import prepare
from scanner.settings import ScanSettings
from scanner.updates import Counters, Update

log = logging.getLogger(__name__)


def show_plan(plan: Plan, settings: ScanSettings, gate: Gate | None = None, verifying: bool = True) -> None:
    """On standard error, before the first probe. The gate tells what left a plan empty."""
    shard = f", shard {settings.shard} of {settings.shards}" if settings.shards > 1 else ""
    ports = ",".join(map(str, settings.ports)) if len(settings.ports) < 9 else f"({len(settings.ports)})"
    pace = "as fast as possible"
    if plan.seconds is not None:
        pace = f"{_duration(plan.seconds)} at {plan.rate:,.{0 if plan.rate >= 10 else 2}f} a second"
    if settings.max_runtime:
        pace += f", stopping after {_duration(settings.max_runtime)}"
    log.info(
        "Plan: %s (%s excluded), ports %s, probes %s, seed %s%s: %s, %s, %s",
        counted(plan.addresses, "address", "addresses"),
        f"{plan.excluded:,}",
        ports,
        ",".join(settings.probes),
        settings.seed,
        shard,
        counted(plan.probes, "SYN") + f" to TCP port {settings.scout_port}"
        if settings.scout
        else counted(plan.probes, "probe"),
        _size(plan.bytes),
        pace,
        extra={"fields": plan.to_json()},
    )
    if plan.second_stage:
        log.info(
            "The second stage depends on the replies: each address that accepts gets %s more, %s.",
            counted(plan.second_stage.probes, "probe"),
            _size(plan.second_stage.bytes),
        )
    if settings.outage_wait and plan.addresses:
        log.info(
            "To notice an outage, endpoints that have replied are probed again: at most one a second, "
            "and each at most once a minute."
        )
    if verifying and plan.addresses:
        log.info(
            "Verifying comes on top: an endpoint that replies gets a connection, and a resolver several."
        )
    if plan.prefix_limited:
        log.info(
            "The rate is lowered so that no /24 or /48 gets over %g a second%s (--prefix-rate).",
            settings.prefix_rate,
            ", even if all its addresses accept" if settings.scout else "",
        )
    if plan.excluded and not plan.addresses:
        log.warning("%s", all_excluded(gate, settings.targets) if gate else "every target is excluded")


def sending_checks(settings: ScanSettings, gate: Gate, verifying: bool = True) -> list[Callable[[], object]]:
    """What this machine must pass to send a scan. The gate must be open."""
    path = partial(prepare, settings, gate, exclusions_now(gate), dry=True)
    return [gate.require_source_ips, path] if verifying else [path]


def preview(
    settings: ScanSettings,
    gate: Gate,
    output: Output,
    listing: bool,
    resume: Mapping[str, Any] | None = None,
    verifying: bool = True,
) -> None:
    """Prints what `--list-targets` asks for, or else what `--dry-run` does. Sends nothing."""
    if listing:
        endpoints = list_targets(settings, gate, resume)
        with output.open() as stream:
            stream.writelines(
                f"{ip}:{port}\n" if ip.version == 4 else f"[{ip}]:{port}\n" for ip, port in endpoints
            )
        return
    with gate:
        plan = make_plan(settings, gate)
        show_plan(plan, settings, gate, verifying)
        warn_of_refusals(
            [partial(gate.require_contact, plan.public), *sending_checks(settings, gate, verifying)]
        )
    if output.format == "json":
        with output.open() as stream:
            stream.write(json.dumps(plan.to_json()) + "\n")
    else:
        row = plan.to_json()
        output.write(list(row), [row])


class ScanProgress:
    """Takes each update, shows a bar on a terminal, and leaves a summary when its `with` block ends."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._began = time.monotonic()
        self.last: Update | None = None

    def __enter__(self) -> Self:
        self._bar = progress(self._plan.probes, " SYNs" if self._plan.second_stage else " probes", "scan")
        return self

    def add(self, update: Update) -> None:
        counters, earlier = update.counters, self.last.counters if self.last else Counters()
        if counters.dropped and not earlier.dropped:
            log.warning("the kernel is dropping replies; lower --rate, and see `doqscan doctor`")
        sent = round(update.progress * self._plan.probes)
        if self.last is None:
            self._bar.initial = self._bar.n = self._bar.last_print_n = (
                sent  # so that a resume's speed is right
            )
        found = f"{counters.responders:,} found"
        if self._plan.second_stage:
            found = f"{counters.accepted:,} accepted, {found}"
        state = "paused: the path is down" if update.path_down else "paused" if update.paused else found
        self._bar.set_postfix_str(state, refresh=False)
        self._bar.update(sent - self._bar.n)
        if update.responders and sys.stdout.isatty():
            self._bar.clear()  # rows are about to share the terminal
        self.last = update

    def __exit__(self, *_: object) -> None:
        self._bar.close()
        if self.last:
            show_summary(self.last, time.monotonic() - self._began, bool(self._plan.second_stage))


def show_summary(update: Update, seconds: float, scouted: bool = False) -> None:
    counters, unwatched = update.counters, math.ceil(1e4 * update.unwatched_share) / 1e4
    accepted = f"{counted(counters.accepted, 'address', 'addresses')} accepted the SYN; " if scouted else ""
    log.info(
        "Sent %s; %s%s answered, with %s (%s invalid, %s dropped); %s unwatched; took %s.",
        counted(counters.sent, "packet" if scouted else "probe"),
        accepted,
        f"{counters.responders:,}",
        counted(counters.replies, "reply", "replies"),
        f"{counters.invalid:,}",
        f"{counters.dropped:,}",
        f"{unwatched:.2%}",
        _duration(seconds),
        extra={"fields": counters.to_json() | {"unwatched_share": unwatched}},
    )
    if counters.unwatched:
        log.warning("nobody has replied, not even known resolvers, so the path may be down")
    if counters.outages:
        log.warning("the path was down %s", "once" if counters.outages == 1 else f"{counters.outages} times")
    if counters.unroutable:
        log.warning(
            "%s skipped as unroutable: no route, broadcast or multicast, or refused by the firewall",
            counted(counters.unroutable, "probe"),
        )


def _size(size: float) -> str:
    for unit, length in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= length:
            return f"{size / length:,.1f} {unit}"
    return f"{size:.0f} bytes"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.1f} s"
