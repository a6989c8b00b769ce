"""Runs one shard of a scan, and reports its responders and a position to resume from."""

import asyncio
import math
import time
from collections.abc import AsyncGenerator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any

import numpy as np

from blocklists.errors import DoqscanError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from blocklists.sources import changed, union
from blocklists.spans import Spans
from scanner.canaries import Canaries
from scanner.matching.findings import Finding
from scanner.monitor import PathMonitor
from scanner.network.paths import Paths
from scanner.plan import SYN_WIRE_BYTES, Plan, exclusions_now, plan_for
from scanner.position import Position, is_at_end
from scanner.preflight import prepare, warn_of_tracking
from scanner.processes.supervisor import Supervisor
from scanner.quic import version_name
from scanner.settings import ScanSettings
from scanner.sweep import Sweep
from scanner.targets.allowed import AllowedEndpoints
from scanner.targets.arrays import as_set, family
from scanner.targets.order import Order
from scanner.updates import Responder, Update

UPDATE_EVERY = 0.25
STOP_COOLDOWN = 1.0  # after `stop`: long enough to close most connections that our probes opened
_STOP_PATIENCE = 5.0  # after `stop`, for a process that hangs, as on a dead network file system
_TICK = 0.025


class Scan:
    """Sending and receiving run in child processes, at their own pace, whatever the caller's loop does.

    With `linger`, the updates go on after the last reply, and the canaries with them, until `stop`.
    """

    def __init__(
        self,
        settings: ScanSettings,
        gate: Gate,
        resume: Mapping[str, Any] | None = None,
        *,
        canaries: Canaries | None = None,
        linger: bool = False,
    ) -> None:
        self.settings, self.canaries = settings, canaries or Canaries()
        self._gate, self._linger, self._resumed = gate, linger, bool(resume)
        self._order = order = Order(settings)
        self._position = Position.from_json(resume, order) if resume else Position(0, order.length)
        self._earlier = self._position.counters
        self._paths: Paths | None = None
        self._sweep: Sweep | None = None
        self._supervisor: Supervisor | None = None
        self._plan: Plan | None = None
        self._planned_for = self._uncovered = AddressSet()
        self._skipped: list[AddressSet] = []
        self._findings: list[Finding] = []
        self._covered: list[int] = []
        self._stopped_at: float | None = None
        self._over = self._missed_everyone = False

    def check(self) -> None:
        """Raises whatever would keep the scan from starting. Sends at most ARP or ND to the gateway."""
        if self._paths is not None:
            return
        with self._gate:
            excluded = exclusions_now(self._gate)
            self._replan(excluded)
        self._paths = prepare(self.settings, self._gate, excluded)
        if self.settings.max_targets and not self._resumed:
            self._position.end = AllowedEndpoints(self._order, excluded).end()
        assert self._plan
        warn_of_tracking(self._order, self._plan, self._paths, excluded)

    def stop(self) -> None:
        """Ends the scan early. `updates` goes on until its last update."""
        self._stopped_at = self._stopped_at or time.monotonic()
        if self._sweep:
            self._sweep.shared.state.stopped = True

    def set_rate(self, rate: float) -> None:
        """Replaces `rate` and `bandwidth`; 0 is no limit. `prefix_rate` still holds."""
        bandwidth = None
        if self.settings.scout and self.settings.bandwidth and rate:
            # The rate is then one of SYNs, and a QUIC probe must still count as the many that it outweighs.
            bandwidth = rate * 8 * SYN_WIRE_BYTES[4 if len(self.settings.targets.v4) else 6]
        self.settings = replace(self.settings, rate=rate, bandwidth=bandwidth)
        if self._plan:
            self._replan(self._planned_for)

    @property
    def uncovered(self) -> AddressSet:
        """Targets that were unroutable, or excluded at any time. The same object until it changes."""
        skipped = [self._gate.ever_excluded]
        if self._paths:
            skipped.append(self._paths.unroutable)
        if self._supervisor:
            skipped += [self._supervisor.excluded, self._supervisor.failed]
        if changed(self._skipped, skipped):
            uncovered = self._uncovered | self.settings.targets & union(skipped)
            self._skipped = skipped
            if uncovered != self._uncovered:
                self._uncovered = uncovered
        return self._uncovered

    async def updates(self) -> AsyncGenerator[Update, None]:
        """Runs the scan. A failure, or a cancellation that reaches it, is raised after a last update."""
        if self._sweep:
            raise RuntimeError("a Scan runs once; make another with the last position")
        with ExitStack() as stack:
            stack.enter_context(self._gate)
            await asyncio.to_thread(self.check)
            self._start(stack)
            ending: BaseException | None = None
            update_at = 0.0
            while True:
                try:
                    await asyncio.sleep(_TICK)
                    if self._tick():
                        break
                except asyncio.CancelledError as cancelled:
                    insisted, ending = ending is not None, cancelled
                    self.stop()
                    if insisted:
                        break
                except DoqscanError as error:
                    ending = error
                    break
                if time.monotonic() >= update_at:
                    update_at = time.monotonic() + UPDATE_EVERY
                    yield self._update()
        yield self._update(last=True)
        if ending:
            raise ending

    def _start(self, stack: ExitStack) -> None:
        assert self._paths and self._plan
        self._monitor = PathMonitor(self.settings, self._position, self.canaries, time.monotonic())
        self._epoch = time.time() - time.monotonic()
        for canary in self._position.canaries:
            self.canaries.note_reply(canary, min(self._position.probed_at, time.time()) - self._epoch)
        self.canaries.keep(self._may_probe)
        if self._resumed and self._plan.excluded > self._earlier.excluded:
            self._monitor.note_exclusions(time.monotonic())
        self._supervisor = Supervisor(self.settings, self._gate, self._paths, stack)
        self._begin_sweep()
        stack.callback(self._supervisor.mute_ports, self._planned_for)

    def _begin_sweep(self) -> None:
        """With new processes, and so new IDs: servers may have seen the old ones."""
        assert self._supervisor
        if earlier := self._sweep:
            self._position.counters = earlier.counters()
        self._sweep = sweep = Sweep(self._order, self._position, self._monitor, time.monotonic())
        sweep.shared.state.stopped = self._stopped_at is not None
        if earlier:
            sweep.shared.state.began = earlier.shared.state.began
        self._set_pace()
        self._supervisor.start_processes(sweep.shared, sweep.stretches, self._resumed or bool(earlier))

    def _tick(self) -> bool:
        """Takes in the news, and says whether the scan is over."""
        assert self._sweep and self._supervisor
        sweep, supervisor, monitor = self._sweep, self._supervisor, self._monitor
        for report in supervisor.reports():  # one by one, since a failure may follow
            sweep.note_sent(time.monotonic())
            self._findings += sweep.add(report)
        sending, now = supervisor.sending, time.monotonic()
        sweep.note_sent(now)
        excluded = self._gate.current()
        if excluded is None:
            supervisor.hold_ports()
        elif excluded is not self._planned_for:
            if (excluded - self._planned_for) & self.settings.targets:
                supervisor.hold_ports()
                monitor.note_exclusions(now)
            self._replan(excluded)
            self.canaries.keep(self._may_probe)
        self._covered += sweep.settle()
        state = sweep.shared.state
        state.held = monitor.holds(now)
        may_call = excluded is not None and state.listening and not (state.called or state.stopped)
        if may_call and (canary := monitor.next_canary(now, self._canary_interval)):
            sweep.shared.call(canary)
        if not sending and not self._over:
            self._over = self._has_ended(now)
        if self._stopped_at:
            return self._over or now > self._stopped_at + _STOP_PATIENCE
        return self._over and not self._linger

    def _has_ended(self, now: float) -> bool:
        """The senders have. After the cooldown it judges the sweep, and begins another if that failed."""
        assert self._sweep
        sweep, monitor, cooldown = self._sweep, self._monitor, self.settings.cooldown
        if sweep.has_cooled(cooldown, now) and sweep.is_whole:
            self._covered += sweep.settle(whole=True)
            if not monitor.may_end(sweep.report.heard_until):
                return self._stopped_at is not None
            self._missed_everyone = bool(sweep.sent) and monitor.misses_everyone
            monitor.end_sweep(sweep.report.heard_until)
            if self._position.failed and not self._stopped_at:
                self._begin_sweep()
            return self._sweep is sweep
        return sweep.has_cooled(min(cooldown, STOP_COOLDOWN) if self._stopped_at else cooldown, now)

    def _may_probe(self, address: bytes) -> bool:
        assert self._paths
        ip = ip_address(address)
        return ip not in self._planned_for and any(ip in path.targets for path in self._paths.paths)

    def _replan(self, excluded: AddressSet) -> None:
        """Fewer targets mean more probes a second for each prefix, and more may need a contact."""
        plan = plan_for(self.settings, excluded)
        self._gate.require_contact(plan.public)
        self._plan, self._planned_for = plan, excluded
        # A second, unless that would take much of a low rate.
        of_prefix = 2 * self.settings.shards / (self.settings.prefix_rate or math.inf) * bool(plan.public)
        self._canary_interval = max(1.0, 10 * plan.second_stage_cost / (plan.rate or math.inf), of_prefix)
        self._set_pace()

    def _set_pace(self) -> None:
        if self._sweep and self._plan:
            shared = self._sweep.shared
            shared.state.cost, shared.pacer.rate = self._plan.second_stage_cost, self._plan.rate

    def _update(self, last: bool = False) -> Update:
        assert self._sweep and self._plan
        position, monitor = self._position, self._monitor
        findings, covered, self._findings, self._covered = self._findings, self._covered, [], []
        position.forget(monitor.undecided_from, self._order.responders_per_step)
        position.canaries, position.probed_at = self.canaries.sure(self._epoch)
        position.counters = replace(
            self._sweep.counters(),
            excluded=self._plan.excluded,
            outages=self._earlier.outages + len(monitor.outages),
            unwatched=self._earlier.unwatched + self._missed_everyone,
        )
        stored = position.to_json(self._order, monitor.outages)
        return Update(
            responders=list(map(self._responder, findings)),
            position=stored,
            counters=position.counters,
            done=(last or self._over) and position.end == self._order.length and is_at_end(stored),
            progress=max(position.furthest, position.step) / position.end if position.end else 1.0,
            paused=not last and any(tally.paused for tally in self._sweep.shared.tallies),
            covered=self._addresses_at(covered),
            path_down=monitor.pauses,
            outages=tuple((each.began, each.ended) for each in monitor.outages),
            watched_until=monitor.watched_until,
            works_at=monitor.works_at,
            unwatched_share=min(position.unwatched / max(position.end, 1), 1.0),
            over=last or self._over,
        )

    def _addresses_at(self, steps: list[int]) -> AddressSet:
        """Less those that may have been skipped."""
        parts = []
        for found in self._order.at(np.array(steps, np.uint64)) if steps else ():
            kept = found.addresses[~family(self.uncovered, found.version).contains(found.addresses)]
            parts.append(as_set(Spans.merged(kept, kept)))
        return union(parts)

    def _responder(self, found: Finding) -> Responder:
        return Responder(
            IPv4Address(found.address) if len(found.address) == 4 else IPv6Address(found.address),
            found.port,
            self.settings.probes[found.key % len(self.settings.probes)],
            found.reply,
            _names(found.versions),
            datetime.fromtimestamp(found.time, UTC),
        )


@lru_cache(maxsize=256)
def _names(versions: tuple[int, ...]) -> tuple[str, ...]:
    return tuple(map(version_name, versions))
