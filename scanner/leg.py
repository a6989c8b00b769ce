"""One run of a scan's processes, from a position until the scan ends or goes back."""

import math
import os
from collections import deque
from dataclasses import astuple

from scanner.matching.findings import Finding
from scanner.position import Position
from scanner.processes.receiver import Report
from scanner.processes.shared_state import SharedState
from scanner.targets.order import Order
from scanner.updates import Counters


class Leg:
    """Moves the position only as far as the path is known to have worked."""

    def __init__(self, order: Order, position: Position) -> None:
        self.position = position
        self.shared = SharedState.create(position.step, position.end)
        self.report = Report()
        self.sent, self.last_probe = 0, 0.0  # how many packets of the sweep have left, and by when
        self.senders_ended: float | None = None
        self._order = order
        self._earlier = position.counters
        self._reported_earlier = frozenset(position.reported)
        self._findings: list[Finding] = []
        self._held: deque[float] = deque()  # the `heard_until` of each report that is not yet confirmed
        self._reported_until = 0.0
        self._responders = self._accepted = 0

    @property
    def has_findings(self) -> bool:
        """That `settle` has yet to return."""
        return bool(self._findings)

    def close(self) -> None:
        os.close(self.shared.descriptor)

    def add(self, report: Report) -> None:
        findings = [found for found in report.findings if found.key not in self._reported_earlier]
        self._findings += findings
        self._responders += len(findings)
        self.position.reported.update(found.key for found in findings)
        self._held.append(report.heard_until)
        self._accepted += len(report.accepted)
        self.position.accepted += report.accepted
        self.report = report

    def note_sent(self, now: float) -> None:
        self.position.note_sent(self.shared.sent_up_to(), now, self.shared.probed_up_to())
        if (sent := sum(tally.sent for tally in self.shared.tallies)) != self.sent:
            self.sent, self.last_probe = sent, now

    def confirm(self, watched_until: float) -> None:
        """The path worked until then. Infinity says that the whole sweep has been answered."""
        while self._held and self._held[0] <= watched_until:
            self._reported_until = self._held.popleft()
        if watched_until == math.inf:
            self._reported_until, self.position.doubt = math.inf, None

    def settle(self) -> tuple[list[Finding], list[int]]:
        """The findings since the last call, and a scout's steps that are newly covered."""
        findings, self._findings = self._findings, []
        answered_until = self._reported_until - self._order.settings.reply_time
        return findings, self.position.settle(answered_until, self._order.responders_per_step)

    def counters(self) -> Counters:
        """Of the whole scan so far."""
        report, tallies = self.report, self.shared.tallies
        own = Counters(
            sent=sum(tally.sent for tally in tallies),
            unroutable=sum(tally.unroutable for tally in tallies),
            responders=self._responders,
            replies=report.replies,
            invalid=report.invalid,
            dropped=report.dropped,
            closes=report.closes,
            accepted=self._accepted,
            canaries=report.canaries,
        )
        return Counters(*map(sum, zip(astuple(self._earlier), astuple(own), strict=True)))
