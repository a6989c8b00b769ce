"""Runs one shard of a scan, and reports its responders and a position to resume from."""

import asyncio
import math
import os
import time
from collections.abc import AsyncGenerator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from typing import Any

import numpy as np

from blocklists.errors import DoqscanError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from blocklists.sources import changed, union
from blocklists.spans import Spans
from scanner.matching.replies import Finding
from scanner.network.paths import Paths, choose_paths
from scanner.plan import SYN_WIRE_BYTES, Plan, exclusions_now, plan_for
from scanner.position import Position
from scanner.preflight import check_writable, warn_of_tracking
from scanner.probes.kinds import signature
from scanner.processes.shared_state import SharedState
from scanner.processes.supervisor import Supervisor
from scanner.quic import version_name
from scanner.settings import ScanSettings
from scanner.targets.allowed import AllowedEndpoints
from scanner.targets.arrays import as_set, family
from scanner.targets.order import Order
from scanner.updates import Counters, Responder, Update

__all__ = ["Counters", "Responder", "Scan", "Update"]

UPDATE_EVERY = 0.25
STOP_COOLDOWN = 1.0  # after `stop`: long enough to close most connections that our probes opened
_STOP_PATIENCE = 5.0  # after `stop`, for a process that hangs, as on a dead network file system
_TICK = 0.025


class Scan:
    """Sending and receiving run in child processes, at their own pace, whatever the caller's loop does."""

    def __init__(self, settings: ScanSettings, gate: Gate, resume: Mapping[str, Any] | None = None) -> None:
        self.settings = settings
        self._gate = gate
        self._order = Order(settings)
        self._resumed = bool(resume)
        self._position = (
            Position.from_json(resume, self._order) if resume else Position(0, self._order.length)
        )
        self._earlier = self._position.counters
        self._reported_earlier = frozenset(self._position.reported)
        self._responders = self._accepted = 0
        self._paths: Paths | None = None
        self._shared: SharedState | None = None
        self._supervisor: Supervisor | None = None
        self._plan: Plan | None = None
        self._planned_for = AddressSet()
        self._skipped: list[AddressSet] = []
        self._uncovered = AddressSet()
        self._stopped_at: float | None = None
        self._sent, self._last_probe = 0, 0.0  # how many packets have left, and by when
        self._senders_ended: float | None = None
        self._all_answered = False

    def check(self) -> None:
        """Raises whatever would keep the scan from starting. Sends at most ARP or ND to the gateway."""
        if self._paths is not None:
            return
        with self._gate:
            excluded = exclusions_now(self._gate)
            self._replan(excluded)
        signature(self._gate.contact)
        if self.settings.pcap:
            check_writable(self.settings.pcap)
        if self.settings.max_targets and not self._resumed:
            self._position.end = AllowedEndpoints(self._order, excluded).end()
        self._paths = choose_paths(self.settings, self.settings.targets - excluded)
        assert self._plan
        warn_of_tracking(self._order, self._plan, self._paths, excluded)

    def stop(self) -> None:
        """Ends the scan early. `updates` goes on until its last update."""
        self._stopped_at = self._stopped_at or time.monotonic()
        if self._shared:
            self._shared.state.stopped = True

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
        if self._shared:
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
        self._shared = SharedState.create(self._position.step, self._position.end)
        self._set_pace()
        stack.callback(os.close, self._shared.descriptor)
        self._shared.state.stopped = self._stopped_at is not None
        self._supervisor = Supervisor(
            self.settings,
            self._gate,
            self._paths,
            self._shared,
            self._position if self._resumed else None,
            stack,
        )
        stack.callback(self._mute_if_newly_excluded, self._planned_for)

    def _mute_if_newly_excluded(self, at_start: AddressSet) -> None:
        """A target that was probed and then excluded may have got no close. A pause may hide one."""
        assert self._supervisor
        newly = (self._gate.ever_excluded | self._supervisor.excluded) - at_start
        if self._gate.current() is None or newly & self.settings.targets:
            self._supervisor.mute_ports()

    def _tick(self) -> bool:
        """Takes in the news, and says whether the scan is over."""
        assert self._shared and self._supervisor
        self._supervisor.gather()
        excluded = self._gate.current()
        if excluded is None:
            self._supervisor.hold_ports()
        elif excluded is not self._planned_for:
            if (excluded - self._planned_for) & self.settings.targets:
                self._supervisor.hold_ports()
            self._replan(excluded)
        sending = self._supervisor.sending
        step, place = self._shared.sent_up_to(), self._shared.probed_up_to()
        sent, now = sum(tally.sent for tally in self._shared.tallies), time.monotonic()
        self._position.note_sent(step, now, place)
        if sent != self._sent:
            self._sent, self._last_probe = sent, now
        if self._stopped_at and now > self._stopped_at + _STOP_PATIENCE:
            return True
        if sending:
            return False
        self._senders_ended = self._senders_ended or now
        heard_until, cooldown = self._supervisor.report.heard_until, self.settings.cooldown if sent else 0.0
        if heard_until < self._senders_ended:
            return False
        waited = heard_until - self._last_probe
        if waited >= cooldown and step == self._position.end:
            self._all_answered = True
            return True
        return waited >= (min(cooldown, STOP_COOLDOWN) if self._stopped_at else cooldown)

    def _replan(self, excluded: AddressSet) -> None:
        """Fewer targets mean more probes a second for each prefix, and more may need a contact."""
        plan = plan_for(self.settings, excluded)
        self._gate.require_contact(plan.public)
        self._plan, self._planned_for = plan, excluded
        self._set_pace()

    def _set_pace(self) -> None:
        if self._shared and self._plan:
            self._shared.state.cost, self._shared.pacer.rate = self._plan.second_stage_cost, self._plan.rate

    def _update(self, last: bool = False) -> Update:
        assert self._shared and self._supervisor
        findings = [
            found for found in self._supervisor.take_findings() if found.key not in self._reported_earlier
        ]
        self._responders += len(findings)
        position = self._position
        position.reported.update(found.key for found in findings)
        accepted = self._supervisor.take_accepted()
        self._accepted += len(accepted)
        position.accepted += accepted
        answered_until = self._supervisor.report.heard_until - self.settings.reply_time
        covered = position.settle(
            math.inf if self._all_answered else answered_until, self._order.responders_per_step
        )
        position.counters = self._counters()
        return Update(
            responders=list(map(self._responder, findings)),
            position=position.to_json(self._order),
            counters=position.counters,
            done=last and position.step == self._order.length and not position.accepted,
            progress=self._shared.sent_up_to() / position.end if position.end else 1.0,
            paused=not last and any(tally.paused for tally in self._shared.tallies),
            covered=self._addresses_at(covered),
        )

    def _addresses_at(self, steps: list[int]) -> AddressSet:
        """Less those that may have been skipped."""
        parts = []
        for found in self._order.at(np.array(steps, np.uint64)) if steps else ():
            kept = found.addresses[~family(self.uncovered, found.version).contains(found.addresses)]
            parts.append(as_set(Spans.merged(kept, kept)))
        return union(parts)

    def _counters(self) -> Counters:
        assert self._shared and self._supervisor and self._plan
        earlier, report, tallies = self._earlier, self._supervisor.report, self._shared.tallies
        return Counters(
            sent=earlier.sent + sum(tally.sent for tally in tallies),
            excluded=self._plan.excluded,
            unroutable=earlier.unroutable + sum(tally.unroutable for tally in tallies),
            responders=earlier.responders + self._responders,
            replies=earlier.replies + report.replies,
            invalid=earlier.invalid + report.invalid,
            dropped=earlier.dropped + report.dropped,
            closes=earlier.closes + report.closes,
            accepted=earlier.accepted + self._accepted,
        )

    def _responder(self, found: Finding) -> Responder:
        return Responder(
            IPv4Address(found.address) if len(found.address) == 4 else IPv6Address(found.address),
            found.port,
            self.settings.probes[found.key % len(self.settings.probes)],
            found.reply,
            _names(found.versions),
            datetime.fromtimestamp(found.time, UTC),
            *(found.close or ()),
        )


@lru_cache(maxsize=256)
def _names(versions: tuple[int, ...]) -> tuple[str, ...]:
    return tuple(map(version_name, versions))
