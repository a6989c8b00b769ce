"""The receiving process: validates replies, closes the connections they open, and watches the link."""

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
from scanner.matching.pool import Pool
from scanner.matching.replies import Datagram, Finding, Validator
from scanner.network.batches import Batcher, Load, open_batcher
from scanner.network.listeners import MAX_READ, Listener
from scanner.network.paths import Paths
from scanner.network.segments import SegmentBatcher
from scanner.network.sockets import read_backlog
from scanner.probes.payloads import Payloads
from scanner.probes.syn import RESET
from scanner.processes.assignment import Assignment
from scanner.processes.dispatch import dispatch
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
    replies: int = 0
    invalid: int = 0
    dropped: int = 0
    closes: int = 0


def receive(tell: Tell, assignment: Assignment, paths: Paths, resumed: bool, accepted: list[int]) -> None:
    """Tells the parent a `Report` many times a second, and each `AddressSet` of exclusions. Never returns.

    `accepted` are the steps that still need their QUIC probes after a resume.
    """
    capture = None
    if assignment.settings.pcap:
        from scanner.network.capture import Capture

        capture = Capture(assignment.settings.pcap, append=resumed)
    with assignment.gate:
        try:
            _Receiver(tell, assignment, paths, capture, accepted).run()
        finally:
            SharedState(assignment.shared).state.stopped = True  # at once, even if the parent is busy


class _Receiver:
    def __init__(
        self, tell: Tell, assignment: Assignment, paths: Paths, capture: "Capture | None", accepted: list[int]
    ) -> None:
        self._tell = tell
        self._gate = assignment.gate
        self._paths = paths
        self._capture = capture
        self._shared = SharedState(assignment.shared)
        self._settings = settings = assignment.settings
        order = Order(settings)
        self._validator = Validator(order, Pool(settings, assignment.key, None))
        self._acceptances = AcceptanceValidator(order, assignment.key, accepted)
        self._handover = Handover(self._shared, accepted, settings.reply_time)
        self._payloads = Payloads(MAX_READ)
        self._listeners = [Listener(inlet, capture) for inlet in assignment.inlets]
        self._closers = [open_batcher(outlet, self._payloads) for outlet in assignment.udp_outlets]
        self._resetters = [SegmentBatcher(outlet, RESET) for outlet in assignment.tcp_outlets]
        self._excluded = self._gate.ever_excluded
        self._report = Report()

    def run(self) -> None:
        arrivals = select.poll()
        for listener in self._listeners:
            arrivals.register(listener.socket, select.POLLIN)
        self._shared.state.listening = True
        heard_until = report_at = 0.0
        while True:
            arrivals.poll(max(0.0, report_at - time.monotonic()) * 1000)
            began = time.monotonic()
            most = max(map(self._handle, self._listeners), default=0)
            if all(listener.drained for listener in self._listeners):
                heard_until = began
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
        verdict = self._validator.judge(datagrams, self._excluded, time.time())
        self._report.findings += verdict.findings
        self._count(len(datagrams), verdict.replies)
        if closes := verdict.closes:
            for row, close in enumerate(closes):
                self._payloads.put(row, close.payload)
            addresses = unpack(b"".join([close.address for close in closes]), version)
            ports = np.array([close.port for close in closes], np.uint16)
            self._close(
                self._closers, version, Load(addresses, ports, np.arange(len(closes), dtype=np.uint64))
            )

    def _handle_segments(self, segments: list[Datagram], version: int) -> None:
        found = self._acceptances.judge(segments, version, self._excluded)
        self._report.accepted += self._handover.add(found.steps)
        self._count(len(segments), found.replies)
        ports = np.full(len(found.to_reset), self._settings.scout_port, np.uint16)
        self._close(self._resetters, version, Load(found.to_reset, ports, found.reset_numbers))

    def _count(self, arrived: int, replies: int) -> None:
        self._report.replies += replies
        self._report.invalid += arrived - replies

    def _close(self, batchers: Sequence[Batcher], version: int, load: Load) -> None:
        """Each close or reset leaves by the path that its probe took."""
        passed = self._excluded
        try:
            for batcher in batchers:
                if batcher.path.version == version:
                    served = family(batcher.path.targets, version).contains(load.addresses)
                    dispatch(batcher, load[served], passed, self._gate, self)
        except ScanError:
            self._send_report(0.0)
            raise

    def _send_report(self, heard_until: float) -> None:
        if self._capture:
            self._capture.flush()
        broken = self._paths.find_break()
        report = self._report
        report.dropped = sum(read_backlog(listener.socket).dropped for listener in self._listeners)
        if not broken:
            report.heard_until = max(report.heard_until, heard_until)
        self._tell(report)
        self._report = replace(report, findings=[], accepted=[])
        if broken:
            raise ScanError(broken)

    def turn(self, waiting: int) -> int:
        return waiting  # there is at most one close for each probe, so the probes' pace bounds them

    def on_sent(self, count: int) -> None:
        self._report.closes += count

    def on_unroutable(self, addresses: Addresses) -> None:
        """The server's own timeout ends the connection instead."""

    def on_exclusions(self, excluded: AddressSet) -> None:
        if excluded is not self._excluded:
            self._tell(excluded)
            self._excluded = excluded

    def wait_out(self, obstacle: str, seconds: float) -> bool:
        return obstacle == "full" and seconds < _CLOSE_PATIENCE
