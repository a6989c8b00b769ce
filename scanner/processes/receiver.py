"""The receiving process: validates replies, closes the connections they open, and watches the link."""

import select
import time
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from blocklists.sets import AddressSet
from blocklists.spans import Addresses, unpack
from scanner.errors import ScanError
from scanner.matching.pool import Pool
from scanner.matching.replies import Datagram, Finding, Validator
from scanner.network.batches import Batcher, Load, open_batcher
from scanner.network.listeners import MAX_READ, Listener
from scanner.network.paths import Paths
from scanner.network.sockets import read_backlog
from scanner.probes.payloads import Payloads
from scanner.processes.assignment import Assignment
from scanner.processes.dispatch import dispatch
from scanner.processes.reporting import Tell
from scanner.processes.shared_state import SharedState
from scanner.targets.order import Order

if TYPE_CHECKING:
    from scanner.network.capture import Capture

_REPORT_EVERY = 0.05
_GATHER = 0.001  # seconds: replies cost far less in batches
_CLOSE_PATIENCE = 0.2  # seconds that closes wait for room, while replies pile up


@dataclass
class Report:
    findings: list[Finding] = field(default_factory=list)  # since the last report
    heard_until: float = 0.0  # all that arrived by this monotonic time has been reported, and the link was up
    replies: int = 0
    invalid: int = 0
    dropped: int = 0
    closes: int = 0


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
        pool = Pool(assignment.settings, assignment.key, None)
        self._validator = Validator(Order(assignment.settings), pool)
        self._payloads = Payloads(MAX_READ)
        # A reply comes in by the path that its probe took, and its close goes out by the same.
        self._paths_in_use = [
            (Listener(inlet, capture), open_batcher(outlet, self._payloads))
            for inlet, outlet in zip(assignment.inlets, assignment.outlets, strict=True)
        ]
        self._excluded = self._gate.ever_excluded
        self._report = Report()

    def run(self) -> None:
        arrivals = select.poll()
        for listener, _ in self._paths_in_use:
            arrivals.register(listener.socket, select.POLLIN)
        self._shared.state.listening = True
        heard_until = report_at = 0.0
        while True:
            arrivals.poll(max(0.0, report_at - time.monotonic()) * 1000)
            began = time.monotonic()
            most = max((self._handle(*pair) for pair in self._paths_in_use), default=0)
            if most < MAX_READ:
                heard_until = began
            if began >= report_at:
                self._send_report(heard_until)
                report_at = began + _REPORT_EVERY
            if 0 < most < MAX_READ // 16:
                time.sleep(_GATHER)

    def _handle(self, listener: Listener, batcher: Batcher) -> int:
        datagrams = listener.read()
        if datagrams:
            if (excluded := self._gate.current()) is not None:
                self.on_exclusions(excluded)
            verdict = self._validator.judge(datagrams, self._excluded, time.time())
            self._report.findings += verdict.findings
            self._report.replies += verdict.replies
            self._report.invalid += len(datagrams) - verdict.replies
            if verdict.closes:
                self._close(batcher, verdict.closes)
        return len(datagrams)

    def _close(self, batcher: Batcher, closes: list[Datagram]) -> None:
        for row, close in enumerate(closes):
            self._payloads.put(row, close.payload)
        load = Load(
            unpack(b"".join([close.address for close in closes]), batcher.path.version),
            np.array([close.port for close in closes], np.uint16),
            np.arange(len(closes), dtype=np.uint64),
        )
        try:
            dispatch(batcher, load, self._excluded, self._gate, self)
        except ScanError:
            self._send_report(0.0)
            raise

    def _send_report(self, heard_until: float) -> None:
        if self._capture:
            self._capture.flush()
        broken = self._paths.find_break()
        report = self._report
        report.dropped = sum(read_backlog(listener.socket).dropped for listener, _ in self._paths_in_use)
        if not broken:
            report.heard_until = max(report.heard_until, heard_until)
        self._tell(report)
        self._report = replace(report, findings=[])
        if broken:
            raise ScanError(broken)

    def turn(self, waiting: int) -> int:
        return waiting  # there is at most one close for each probe, so the probes' pace bounds them

    def on_sent(self, count: int) -> None:
        self._report.closes += count

    def on_unroutable(self, addresses: Addresses) -> None:
        """The server's idle timeout ends the connection instead."""

    def on_exclusions(self, excluded: AddressSet) -> None:
        if excluded is not self._excluded:
            self._tell(excluded)
            self._excluded = excluded

    def wait_out(self, obstacle: str, seconds: float) -> bool:
        return obstacle == "full" and seconds < _CLOSE_PATIENCE
