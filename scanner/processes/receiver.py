"""The receiving process: validates replies, sends the closes, probes canaries, and watches the link."""

import select
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from blocklists.sets import AddressSet
from blocklists.spans import Addresses, unpack
from scanner.errors import ScanError
from scanner.matching.acceptances import AcceptanceValidator
from scanner.matching.calls import Calls
from scanner.matching.findings import Canary, Datagram, Finding
from scanner.matching.pool import Pool
from scanner.matching.replies import Validator
from scanner.network.batches import Batcher, Load, open_batcher
from scanner.network.listeners import MAX_READ, Listener
from scanner.network.paths import Paths
from scanner.network.segments import SegmentBatcher
from scanner.network.sockets import read_backlog
from scanner.probes.kinds import CLOSES, signature
from scanner.probes.payloads import Payloads
from scanner.probes.syn import RESET
from scanner.processes.assignment import Assignment
from scanner.processes.dispatch import dispatch
from scanner.processes.follow_ups import FollowUps
from scanner.processes.handover import Handover
from scanner.processes.reporting import Tell
from scanner.processes.shared_state import SharedState
from scanner.targets.arrays import family
from scanner.targets.order import Order

if TYPE_CHECKING:
    from scanner.network.capture import Capture

_REPORT_EVERY = 0.05
_GATHER = 0.001  # seconds: replies cost far less in batches
_CLOSE_PATIENCE = 0.2  # seconds that closes wait for room, while replies pile up


@dataclass
class Report:
    findings: list[Finding] = field(default_factory=list)  # since the last report
    accepted: list[int] = field(default_factory=list)  # steps, since then too, in the order of the queue
    heard_until: float = 0.0  # all that arrived by this monotonic time has been reported, and the link was up
    answered: list[Canary] = field(default_factory=list)  # since the last report
    floods: dict[int, bytes] = field(default_factory=dict)  # the same; see `Matches`
    replies: int = 0
    invalid: int = 0
    dropped: int = 0
    closes: int = 0
    canaries: int = 0


def receive(tell: Tell, assignment: Assignment, paths: Paths, resumed: bool) -> None:
    """Tells the parent a `Report` many times a second, and each `AddressSet` of exclusions. Never returns."""
    capture = None
    if assignment.settings.pcap:
        from scanner.network.capture import Capture

        capture = Capture(assignment.settings.pcap, append=resumed)
    with assignment.gate:
        try:
            _Receiver(tell, assignment, paths, capture).run()
        finally:
            SharedState(assignment.shared).state.stopped = True  # at once, even if the parent is busy


class _Receiver:
    def __init__(self, tell: Tell, assignment: Assignment, paths: Paths, capture: "Capture | None") -> None:
        self._tell = tell
        self._gate = assignment.gate
        self._paths = paths
        self._capture = capture
        self._shared = SharedState(assignment.shared)
        self._settings = settings = assignment.settings
        order = Order(settings)
        self._calls = Calls(signature(self._gate.contact))
        self._follow_ups = FollowUps(self._shared, settings)
        self._validator = Validator(order, Pool(settings, assignment.key, None))
        self._acceptances = AcceptanceValidator(order, assignment.syn_key, assignment.stretches)
        self._handover = Handover(self._shared, settings.reply_time)
        self._payloads = Payloads(MAX_READ)
        self._listeners = [Listener(inlet, capture) for inlet in assignment.inlets]
        self._closers = [open_batcher(outlet, self._payloads) for outlet in assignment.udp_outlets]
        self._resetters = [SegmentBatcher(outlet, RESET) for outlet in assignment.tcp_outlets]
        self._excluded = self._gate.ever_excluded
        self._report = Report()
        self._sent, self._dropped_earlier = 0, self._dropped()

    def run(self) -> None:
        arrivals = select.poll()
        for listener in self._listeners:
            arrivals.register(listener.socket, select.POLLIN)
        self._shared.state.listening = True
        heard_until = report_at = 0.0
        behind = False
        while True:
            arrivals.poll((_GATHER if behind else max(0.0, report_at - time.monotonic())) * 1000)
            began = time.monotonic()
            most = max(map(self._handle, self._listeners), default=0)
            if all(listener.drained for listener in self._listeners):
                heard_until = began
            behind = not self._call_canary()
            if self._settings.scout:
                self._handover.advance(heard_until, time.monotonic())
            if began >= report_at:
                self._send_report(heard_until)
                report_at = began + _REPORT_EVERY
            if 0 < most < MAX_READ // 16:
                time.sleep(_GATHER)

    def _handle(self, listener: Listener) -> int:
        if arrived := listener.read():
            if (excluded := self._gate.current()) is not None:
                self.on_exclusions(excluded)
            handle = self._handle_segments if listener.is_tcp else self._handle_datagrams
            handle(arrived, listener.version)
        return len(arrived)

    def _handle_datagrams(self, datagrams: list[Datagram], version: int) -> None:
        datagrams, answered, closes = self._calls.judge(datagrams)
        matches = self._validator.judge(datagrams, self._excluded, time.time())
        self._report.findings += matches.findings
        self._report.floods |= matches.floods
        self._report.answered += answered
        self._count(len(datagrams), matches.replies)
        self._report.closes += self._send_datagrams(matches.closes, self._excluded, CLOSES) // CLOSES
        self._send_datagrams(closes, None, CLOSES)  # like their replies, these are in no counter

    def _call_canary(self) -> bool:
        """Sends the probe that the parent asks for. False if it must wait for its turn."""
        state = self._shared.state
        if not state.called or state.stopped or self._gate.current() is None:
            return True
        if self._follow_ups.admits((canary := self._shared.canary()).address):
            self._report.canaries += self._send_datagrams([self._calls.probe(canary)], None)
            state.called = False
        return not state.called

    def _send_datagrams(self, datagrams: list[Datagram], passed: AddressSet | None, copies: int = 1) -> int:
        """They have been checked against the exclusions `passed`."""
        sent = 0
        for version, size in ((4, 4), (6, 16)):
            if alike := [one for one in datagrams if len(one.address) == size]:
                for row, one in enumerate(alike):
                    self._payloads.put(row, one.payload)
                addresses = unpack(b"".join([one.address for one in alike]), version)
                ports = np.array([one.port for one in alike], np.uint16)
                load = Load(addresses, ports, np.arange(len(alike), dtype=np.uint64))
                sent += sum(self._send(self._closers, version, load, passed) for _ in range(copies))
        return sent

    def _handle_segments(self, segments: list[Datagram], version: int) -> None:
        found = self._acceptances.judge(segments, version, self._excluded)
        self._report.accepted += self._handover.add(found.steps)
        self._count(len(segments), found.replies)
        ports = np.full(len(found.to_reset), self._settings.scout_port, np.uint16)
        self._report.closes += self._send(
            self._resetters, version, Load(found.to_reset, ports, found.reset_numbers), self._excluded
        )

    def _count(self, arrived: int, replies: int) -> None:
        self._report.replies += replies
        self._report.invalid += arrived - replies

    def _send(self, batchers: Sequence[Batcher], version: int, load: Load, passed: AddressSet | None) -> int:
        """Each packet leaves by the path that its address's probe takes. Returns how many left."""
        before = self._sent
        try:
            for batcher in batchers:
                if batcher.path.version == version:
                    served = family(batcher.path.targets, version).contains(load.addresses)
                    dispatch(batcher, load[served], passed, self._gate, self)
        except ScanError:
            self._send_report(0.0)
            raise
        return self._sent - before

    def _send_report(self, heard_until: float) -> None:
        if self._capture:
            self._capture.flush()
        broken = self._paths.find_break()
        report = self._report
        report.dropped = self._dropped() - self._dropped_earlier
        if not broken:
            report.heard_until = max(report.heard_until, heard_until)
        self._tell(report)
        self._report = replace(report, findings=[], accepted=[], answered=[], floods={})
        if broken:
            raise ScanError(broken)

    def _dropped(self) -> int:
        return sum(read_backlog(listener.socket).dropped for listener in self._listeners)

    def turn(self, waiting: int) -> int:
        return waiting  # a canary has had its turn, and only a paced packet leads to closes

    def on_sent(self, count: int) -> None:
        self._sent += count

    def on_unroutable(self, addresses: Addresses) -> None:
        """The server's own timeout ends the connection instead."""

    def on_exclusions(self, excluded: AddressSet) -> None:
        if excluded is not self._excluded:
            self._tell(excluded)
            self._excluded = excluded

    def wait_out(self, obstacle: str, seconds: float) -> bool:
        return obstacle == "full" and seconds < _CLOSE_PATIENCE
