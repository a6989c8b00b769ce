"""Runs one shard of a scan, and reports its responders and a position to resume from."""

import asyncio
import logging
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
from scanner.leg import Leg
from scanner.matching.findings import Canary, Finding
from scanner.network.paths import Paths
from scanner.plan import SYN_WIRE_BYTES, Plan, exclusions_now, plan_for
from scanner.position import Position
from scanner.preflight import prepare, warn_of_tracking
from scanner.processes.supervisor import Supervisor
from scanner.quic import version_name
from scanner.settings import ScanSettings
from scanner.targets.allowed import AllowedEndpoints
from scanner.targets.arrays import as_set, family
from scanner.targets.order import Order
from scanner.updates import Responder, Update
from scanner.watch import PathState, Watch

log = logging.getLogger(__name__)

UPDATE_EVERY = 0.25
STOP_COOLDOWN = 1.0  # after `stop`: long enough to close most connections that our probes opened
_STOP_PATIENCE = 5.0  # after `stop`, for a process that hangs, as on a dead network file system
_TICK = 0.025
_IDLE = 0.5  # seconds without a probe, for which canaries go on even if there is no cooldown
_SHORT_SILENCE = 2.0  # seconds before the first reply, which need no explaining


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
        self.settings = settings
        self._gate = gate
        self._linger = linger
        self._order = Order(settings)
        self._resume = resume
        self._position = (
            Position.from_json(resume, self._order) if resume else Position(0, self._order.length)
        )
        self._earlier = self._position.counters
        self.canaries = canaries or Canaries()
        self._paths: Paths | None = None
        self._leg: Leg | None = None
        self._supervisor: Supervisor | None = None
        self._plan: Plan | None = None
        self._planned_for = AddressSet()
        self._skipped: list[AddressSet] = []
        self._uncovered = AddressSet()
        self._stopped_at: float | None = None
        self._back: float | None = None  # when to go back to the position, after an outage
        self._late_starts = 0  # outages that showed only in how late the replies began
        self._fresh_doubt = False
        self._too_late = False  # an outage showed only after its silence had been taken for final
        self._all_answered = self._over = False

    def check(self) -> None:
        """Raises whatever would keep the scan from starting. Sends at most ARP or ND to the gateway."""
        if self._paths is not None:
            return
        with self._gate:
            excluded = exclusions_now(self._gate)
            self._replan(excluded)
        self._paths = prepare(self.settings, self._gate, excluded)
        if self.settings.max_targets and not self._resume:
            self._position.end = AllowedEndpoints(self._order, excluded).end()
        assert self._plan
        warn_of_tracking(self._order, self._plan, self._paths, excluded)

    def stop(self) -> None:
        """Ends the scan early. `updates` goes on until its last update."""
        self._stopped_at = self._stopped_at or time.monotonic()
        if self._leg:
            self._leg.shared.state.stopped = True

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
        if self._leg:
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
        assert self._paths
        self._watch = Watch(self.settings, self.canaries, self._may_call, time.monotonic())
        self._watch.restore(self._resume or {}, time.monotonic())
        stack.callback(lambda: self._leg.close() if self._leg else None)
        self._supervisor = Supervisor(self.settings, self._gate, self._paths, stack)
        self._begin_leg(resumed=bool(self._resume))
        stack.callback(self._mute_if_newly_excluded, self._planned_for)

    def _begin_leg(self, resumed: bool) -> None:
        assert self._supervisor
        earlier, self._leg = self._leg, Leg(self._order, self._position)
        state = self._leg.shared.state
        state.stopped, state.held = self._stopped_at is not None, self._watch.holds(time.monotonic())
        if earlier:
            state.began = earlier.shared.state.began
            earlier.close()
        self._set_pace()
        self._supervisor.start_processes(self._leg.shared, self._position if resumed else None)

    def _go_back(self) -> None:
        """As a resume would, which also gives the probes new IDs. Servers may have seen the old ones."""
        assert self._leg and self._supervisor
        self._supervisor.end_processes()
        self._position.counters = self._leg.counters()
        self._position, self._back = self._position.afresh(), None
        if self._watch.state is PathState.BACK:
            self._watch.go_on()
        self._begin_leg(resumed=True)

    def _mute_if_newly_excluded(self, at_start: AddressSet) -> None:
        """A target that was probed and then excluded may have got no close. A pause may hide one."""
        assert self._supervisor
        newly = (self._gate.ever_excluded | self._supervisor.excluded) - at_start
        if self._gate.current() is None or newly & self.settings.targets:
            self._supervisor.mute_ports()

    def _tick(self) -> bool:
        """Takes in the news, and says whether the scan is over."""
        assert self._leg and self._supervisor
        ending = self._stopped_at or self._over
        if self._back and not ending and not self._leg.has_findings and time.monotonic() >= self._back:
            self._go_back()
        for report in self._supervisor.reports():
            self._leg.add(report)
            for sign in report.signs:
                self._watch.note(sign)
        excluded = self._gate.current()
        if excluded is None:
            self._supervisor.hold_ports()
        elif excluded is not self._planned_for:
            if (excluded - self._planned_for) & self.settings.targets:
                self._supervisor.hold_ports()
            self._replan(excluded)
        sending, now = self._supervisor.sending, time.monotonic()
        self._leg.note_sent(now)
        if excluded is not None:
            self._watch_path(now)
        else:  # while nothing may be sent, silence says nothing, but a reply still does
            self._watch.advance(-math.inf)
        if self._stopped_at and (now > self._stopped_at + _STOP_PATIENCE or self._over):
            return True
        self._over = self._over or (not sending and self._has_heard_all(now))
        return self._over and not self._linger

    def _watch_path(self, now: float) -> None:
        assert self._leg
        leg, watch = self._leg, self._watch
        watch.advance(leg.report.heard_until)
        if watch.state is PathState.BACK and self._over:
            self._too_late |= watch.was_blind and self._all_answered
            watch.go_on()
        elif not self._over and not self._back:
            self._doubt(now)
        if self._all_answered:
            leg.confirm(math.inf)
        elif not self._over and not self._back:  # a sweep that was cut short keeps its position
            leg.confirm(watch.watched_until)
        leg.shared.state.held = bool(self._back) or watch.holds(now)
        # Canaries go on through the cooldown, or an outage could swallow the last probes unseen.
        until = leg.last_probe + max(_IDLE, self.settings.cooldown)
        vouching = now < until or watch.awaits(until)
        busy = vouching or (self._linger and self._over)
        wanted = (busy or watch.in_doubt) and leg.shared.state.listening
        if wanted and (canary := watch.next_canary(now, self._canary_interval())):
            leg.shared.call(canary)

    def _doubt(self, now: float) -> None:
        """Decides whether to go back. First the replies in flight get their closes."""
        assert self._leg
        position, watch = self._position, self._watch
        if watch.state is PathState.BACK:
            self._back = now + STOP_COOLDOWN
            if watch.was_blind:
                position.return_to_doubt()
        elif watch.state is PathState.BLIND:
            if position.doubt is None and self.settings.outage_wait:
                position.doubt, self._fresh_doubt = position.step, True
        elif self._fresh_doubt and now < self._leg.shared.state.began + _SHORT_SILENCE:
            position.doubt = None
        elif position.began_in_an_outage(self._order.responders_per_step):
            log.warning("replies began too late for chance, so the path was down: that stretch is repeated")
            self._back, self._late_starts = now + STOP_COOLDOWN, self._late_starts + 1
            position.return_to_doubt()

    def _may_call(self, canary: Canary) -> bool:
        assert self._paths
        ip = ip_address(canary.address)
        return ip not in self._planned_for and any(ip in path.targets for path in self._paths.paths)

    def _canary_interval(self) -> float:
        """A second, unless that would take much of a low rate."""
        assert self._plan
        settings, plan = self.settings, self._plan
        of_prefix = (
            2 * settings.shards / settings.prefix_rate if plan.public and settings.prefix_rate else 0.0
        )
        return max(1.0, 10 * plan.second_stage_cost / (plan.rate or math.inf), of_prefix)

    def _has_heard_all(self, now: float) -> bool:
        """The senders have ended. Whether the cooldown has too, with nothing left to wait for."""
        assert self._leg
        leg, watch = self._leg, self._watch
        leg.senders_ended = leg.senders_ended or now
        if leg.report.heard_until < leg.senders_ended:
            return False
        waited, cooldown = (
            leg.report.heard_until - leg.last_probe,
            self.settings.cooldown if leg.sent else 0.0,
        )
        at_end = leg.shared.sent_up_to() == self._position.end
        unsure = self._back or watch.in_doubt or watch.awaits(math.inf)
        if waited >= cooldown and at_end and not unsure:
            self._all_answered = True
            leg.confirm(math.inf)
            return True
        if self._stopped_at:
            return waited >= min(cooldown, STOP_COOLDOWN)
        return waited >= cooldown and not at_end

    def _replan(self, excluded: AddressSet) -> None:
        """Fewer targets mean more probes a second for each prefix, and more may need a contact."""
        plan = plan_for(self.settings, excluded)
        self._gate.require_contact(plan.public)
        self._plan, self._planned_for = plan, excluded
        self._set_pace()

    def _set_pace(self) -> None:
        if self._leg and self._plan:
            shared = self._leg.shared
            shared.state.cost, shared.pacer.rate = self._plan.second_stage_cost, self._plan.rate

    def _update(self, last: bool = False) -> Update:
        assert self._leg and self._plan
        leg, position, watch = self._leg, self._position, self._watch
        findings, covered = leg.settle()
        position.counters = replace(
            leg.counters(),
            excluded=self._plan.excluded,
            outages=self._earlier.outages + len(watch.outages) - watch.inherited + self._late_starts,
            unwatched=self._earlier.unwatched + (watch.written_off or self._too_late),
        )
        return Update(
            responders=list(map(self._responder, findings)),
            position=position.to_json(self._order) | watch.to_json(),
            counters=position.counters,
            done=(last or self._over)
            and position.step == self._order.length
            and not position.accepted
            and not self._back,
            progress=leg.shared.sent_up_to() / position.end if position.end else 1.0,
            paused=not last and any(tally.paused for tally in leg.shared.tallies),
            covered=self._addresses_at(covered),
            path_down=watch.state is PathState.DOWN,
            outages=tuple(watch.outages),
            watched_until=watch.watched_until,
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
