"""One run of a scan's processes over some stretches. It passes on what they do, as events of the path."""

import math
from collections import deque
from dataclasses import astuple

from scanner.matching.findings import Canary, Finding
from scanner.monitor import PathMonitor
from scanner.position import Position
from scanner.processes.receiver import Report
from scanner.processes.shared_state import SharedState
from scanner.targets.order import Order
from scanner.updates import Counters

_RECEIVED = ("replies", "invalid", "dropped", "closes", "canaries")


class Sweep:
    def __init__(self, order: Order, position: Position, monitor: PathMonitor, now: float) -> None:
        self.stretches = monitor.begin_sweep(now)
        bounds = self.stretches.within() or [(position.end, position.end)]
        self.shared = SharedState.create(bounds[0][0], bounds[-1][1])
        self.report = Report()
        self.sent, self._last_probe = 0, 0.0  # how many packets have left, and by when
        self._senders_ended = math.inf
        self._order, self._position, self._monitor = order, position, monitor
        self._earlier, self._reported_earlier = position.counters, frozenset(position.reported)
        self._responders = self._accepted = 0
        # When the senders had come to a step, and to a place in the queue of a scout's accepted steps.
        self._progress: deque[tuple[float, int, int]] = deque()
        self._queue: deque[int] = deque()  # of those, the ones whose probes have yet to have their time
        self._place = self._answered = 0

    def note_sent(self, now: float) -> None:
        self._progress.append((now, step := self.shared.sent_up_to(), self.shared.probed_up_to()))
        self._position.furthest = max(self._position.furthest, step)
        self._monitor.note_sent(self.shared.state.next, now)  # senders are anywhere in what they claimed
        if (sent := sum(tally.sent for tally in self.shared.tallies)) != self.sent:
            self.sent, self._last_probe = sent, now

    def add(self, report: Report) -> list[Finding]:
        """Returns the findings that the caller does not have yet."""
        position, monitor, now = self._position, self._monitor, report.heard_until
        probes, kinds = self._order.settings.probes, self._order.responders_per_step
        for canary in report.answered:
            monitor.note_reply(canary, now)
        for step, found in {found.key // kinds: found for found in sorted(report.findings)}.items():
            monitor.note_reply(Canary(found.address, found.port, probes[found.key % len(probes)]), now, step)
        for key, address in report.floods.items():
            monitor.note_flood(address, key // kinds)
        if report.dropped > self.report.dropped:
            monitor.note_drop()
        findings = [found for found in report.findings if found.key not in self._reported_earlier]
        self._responders += len(findings)
        position.reported.update(found.key for found in findings)
        self._accepted += len(set(report.accepted) - position.accepted)
        position.accepted.update(report.accepted)
        self._queue += report.accepted
        self.report = report
        return findings

    def settle(self, whole: bool = False) -> list[int]:
        """Passes the steps that have had their time, or all. Returns those of them that accepted a SYN."""
        until = math.inf if whole else self.report.heard_until - self._order.settings.reply_time
        covered = []
        while self._progress and self._progress[0][0] <= until:
            _, self._answered, place = self._progress.popleft()
            while self._queue and self._place < place and self._queue[0] < self._answered:
                covered.append(self._queue.popleft())
                self._place += 1
        self._monitor.advance(self.report.heard_until, min(self._answered, min(self._queue, default=2**63)))
        return covered

    @property
    def is_whole(self) -> bool:
        """Whether all has been sent, and not cut short."""
        state = self.shared.state
        return bool((self.shared.sent_up_to(), self.shared.probed_up_to()) == (state.end, state.offered))

    def has_cooled(self, seconds: float, now: float) -> bool:
        """The senders have ended. Whether the receiver has listened for so long since their last packet."""
        self._senders_ended = min(self._senders_ended, now)
        return self.report.heard_until >= max(self._senders_ended, self._last_probe + seconds)

    def counters(self) -> Counters:
        """Of the whole scan so far."""
        tallies = self.shared.tallies
        own = Counters(
            **{name: sum(getattr(tally, name) for tally in tallies) for name in ("sent", "unroutable")},
            **{name: getattr(self.report, name) for name in _RECEIVED},
            responders=self._responders,
            accepted=self._accepted,
        )
        return Counters(*map(sum, zip(astuple(self._earlier), astuple(own), strict=True)))
