"""Starts a scan's processes, and gathers what they tell."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from socket import IPPROTO_TCP, IPPROTO_UDP

import numpy as np

from blocklists.gate import Gate
from blocklists.muting import hold, mute
from blocklists.sets import AddressSet
from blocklists.spans import Spans
from scanner.errors import ScanError
from scanner.network.paths import Paths
from scanner.network.sockets import open_sockets
from scanner.processes.assignment import Assignment
from scanner.processes.receiver import Report, receive
from scanner.processes.reporting import Child
from scanner.processes.sender import Failed, send
from scanner.processes.shared_state import SharedState
from scanner.settings import ScanSettings
from scanner.targets.stretches import Stretches

_MAX_FAILED_SPANS = 100_000
_MUTE_SECONDS = 60  # longer than servers keep a connection that got no close
_HOLD_EVERY = 10


class Supervisor:
    """The receiver and the senders. They end with the stack."""

    def __init__(self, settings: ScanSettings, gate: Gate, paths: Paths, stack: ExitStack) -> None:
        self.excluded = AddressSet()  # by any process, at any time
        self.failed = AddressSet()
        self._settings, self._gate, self._paths = settings, gate, paths
        self._held_at, self._syn_key = -math.inf, os.urandom(16)
        self._children: list[Child] = []  # the receiver, and then the senders
        first, last = settings.source_ports or (1, 0)
        sharing = range(first, last + 1), settings.senders + 1, stack
        with _setting_up():
            self._udp = open_sockets(paths.paths, IPPROTO_UDP, *sharing)
            self._tcp = open_sockets(paths.paths if settings.scout else [], IPPROTO_TCP, *sharing)
        self._holders = self._udp.holders + self._tcp.holders
        stack.callback(self.end_processes)

    def start_processes(self, shared: SharedState, stretches: Stretches, resumed: bool) -> None:
        """In place of those that run, on the same ports."""
        self.end_processes()
        common = self._settings, self._gate, os.urandom(16), stretches, shared.descriptor
        own, *others = (
            Assignment(*common, udp, tcp, self._udp.inlets + self._tcp.inlets, self._syn_key)
            for udp, tcp in zip(self._udp.outlets, self._tcp.outlets, strict=True)
        )
        with _setting_up():
            self._children.append(Child(receive, own, self._paths, resumed, descriptors=own.descriptors))
            for number, assignment in enumerate(others):
                self._children.append(Child(send, assignment, number, descriptors=assignment.descriptors))

    def end_processes(self) -> None:
        while self._children:
            self._children.pop().kill()

    @property
    def sending(self) -> bool:
        return not all(sender.finished for sender in self._children[1:])

    def reports(self) -> Iterator[Report]:
        """Those that are new. Raises the error of a process that has failed."""
        for child in self._children:
            for message in child.messages():
                match message:
                    case Report():
                        yield message
                    case AddressSet():
                        self.excluded |= message
                    case Failed():
                        self.failed = _bounded(self.failed | message.addresses)

    def hold_ports(self) -> None:
        """Keeps them bound for a while from now, even if the scan is killed."""
        if time.monotonic() >= self._held_at + _HOLD_EVERY:
            self._held_at = time.monotonic()
            for holder in self._holders:
                hold(holder.dup(), _MUTE_SECONDS + _HOLD_EVERY)

    def mute_ports(self, excluded_at_start: AddressSet) -> None:
        """If a target was probed and then excluded, it may have got no close. A pause may hide one."""
        newly = (self._gate.ever_excluded | self.excluded) - excluded_at_start
        if self._gate.current() is None or newly & self._settings.targets:
            for holder in self._holders:
                mute(holder.dup(), _MUTE_SECONDS)


@contextmanager
def _setting_up() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ScanError(f"cannot set the scan up: {error.strerror}") from None


def _bounded(addresses: AddressSet) -> AddressSet:
    """A superset with few ranges, so that a firewall which refuses half the internet costs no memory."""
    return AddressSet(_bridged(addresses.v4), _bridged(addresses.v6))


def _bridged(spans: Spans) -> Spans:
    """Widens the spans to whole prefixes, a byte at a time."""
    first, last, width = spans.first, spans.last, spans.first.itemsize
    for host_bytes in range(1, width + 1):
        if len(spans) <= _MAX_FAILED_SPANS:
            break
        order = ">u4" if width == 4 else "S16"
        ends = [np.array(end, order).view(np.uint8).reshape(-1, width) for end in (first, last)]
        ends[0][:, -host_bytes:], ends[1][:, -host_bytes:] = 0, 255
        spans = Spans.merged(*(end.view(order).ravel().astype(first.dtype) for end in ends))
    return spans
