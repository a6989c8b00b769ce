"""A sending process: claims stretches of the order, and sends their probes at the shared pace."""

import math
import socket
import time
from typing import NamedTuple

import numpy as np

from blocklists.sets import AddressSet
from blocklists.spans import Addresses, Spans
from scanner.errors import ScanError
from scanner.matching.pool import ENTRIES
from scanner.network.batches import CAPACITY, Batcher, PacketBatcher
from scanner.network.sockets import read_backlog
from scanner.processes.assignment import Assignment
from scanner.processes.dispatch import dispatch
from scanner.processes.pacing import MAX_BATCH, MAX_FRAMES
from scanner.processes.reporting import Tell
from scanner.processes.shared_state import SharedState
from scanner.processes.stages import Probing, Scouting, Stage
from scanner.targets.allowed import AllowedEndpoints
from scanner.targets.arrays import as_set, family
from scanner.targets.order import Endpoints, Order

MAX_STALL = 15.0  # seconds without room for a single probe, after which the link counts as dead

_STRETCH_SECONDS = 0.1  # of the whole scan's sending
_NAP = 0.02  # the longest sleep between two looks at the shared state and the gate
_TELL_EVERY = 0.25
_MAX_BACKLOG = 0.5  # of the receive buffer; the rest is for the replies in flight
# The pool is larger than a CPU's cache. From this rate on, a stretch leaves in the pool's order and not its
# own, which saves an eighth of the kernel's time.
_REGROUP_RATE = 250_000


class Failed(NamedTuple):
    """Targets to which the kernel would not send."""

    addresses: AddressSet


def send(tell: Tell, assignment: Assignment, number: int) -> None:
    """Tells the parent of all that it skips: each `AddressSet` of exclusions, and what `Failed`."""
    with assignment.gate:
        _Sender(tell, assignment, number).run()


class _Sender:
    def __init__(self, tell: Tell, assignment: Assignment, number: int) -> None:
        self._tell = tell
        self._settings = settings = assignment.settings
        self._gate = assignment.gate
        self._shared = SharedState(assignment.shared)
        self._tally = self._shared.tallies[number]
        self._order, self._stretches = Order(settings), assignment.stretches
        self._probing = Probing(assignment)
        self._sweep: Stage = Scouting(assignment) if settings.scout else self._probing
        self._stage: Stage = self._sweep  # whose packets are leaving
        self._listeners = [socket.socket(fileno=inlet.descriptor) for inlet in assignment.inlets]
        self._allowed: AllowedEndpoints | None = None
        self._told: AddressSet | None = None
        self._failed: list[Addresses] = []
        self._failed_told = 0.0
        self._batch = MAX_BATCH
        self._max_runtime = settings.max_runtime or math.inf

    def run(self) -> None:
        if (
            not self._settings.scout
            and (allowed := self._currently_allowed())
            and allowed.count > ENTRIES // 4
        ):
            self._probing.pool.build(range(self._probing.pool.rows))  # now, while no clock runs
        while not self._shared.state.listening and not self._must_stop():
            time.sleep(0.002)
        while (allowed := self._currently_allowed()) and self._work(allowed):
            if self._failed and time.monotonic() > self._failed_told + _TELL_EVERY:
                self._tell_failed()
        self._tell_failed()

    def _work(self, allowed: AllowedEndpoints) -> bool:
        """Does the next short piece, and says whether to go on. Accepted addresses come before more SYNs."""
        shared, scout = self._shared, self._settings.scout
        if scout:
            self._stage = self._probing
            most = max(1, int(self._endpoints_at_once() / len(self._settings.ports)))
            if steps := shared.claim_accepted(self._tally, most):
                accepted = self._order.at(np.array(steps, np.uint64))
                return all(self._send(self._probing.on_every_port(part), None) for part in accepted)
            self._stage = self._sweep
        if stretch := shared.claim(self._tally, allowed.stride(self._endpoints_at_once()), self._stretches):
            return all(self._send(part, allowed.excluded) for part in allowed.between(*stretch))
        if scout and shared.more_may_be_accepted():
            time.sleep(_NAP)
            return True
        return False

    def _cost(self) -> float:
        """Of a packet of this stage, at the pacer."""
        return 1.0 if self._stage is self._sweep else float(self._shared.state.cost)

    def _endpoints_at_once(self) -> float:
        rate = (self._shared.pacer.rate or math.inf) / self._cost()
        return min(rate * _STRETCH_SECONDS / self._settings.senders, CAPACITY) / self._stage.each

    def _currently_allowed(self) -> AllowedEndpoints | None:
        """Waits out a pause. None if it is time to stop."""
        while not self._must_stop():
            excluded = self._gate.current()
            if excluded is None:
                self.wait_out("paused", 0)
                continue
            if self._allowed is None or (
                self._allowed.excluded is not excluded and self._allowed.excluded != excluded
            ):
                self.on_exclusions(excluded)
                self._allowed = AllowedEndpoints(self._order, excluded)
            self._allowed.excluded = excluded  # the gate may hand out an equal set anew
            self._tally.paused = False
            return self._allowed
        return None

    def _send(self, endpoints: Endpoints, passed: AddressSet | None) -> bool:
        """The endpoints have been checked against the exclusions `passed`."""
        unroutable = len(endpoints)
        for batcher in self._stage.batchers:
            if batcher.path.version == endpoints.version:
                served, spans = endpoints, family(batcher.path.targets, endpoints.version)
                if spans.size < family(self._settings.targets, endpoints.version).size:
                    served = endpoints.where(spans.contains(endpoints.addresses))
                unroutable -= len(served)
                if not self._send_through(batcher, served, passed):
                    return False
        self._tally.unroutable += unroutable * self._stage.each
        return True

    def _send_through(self, batcher: Batcher, endpoints: Endpoints, passed: AddressSet | None) -> bool:
        at_once = CAPACITY // self._stage.each
        # A routed path may be loopback, where a whole batch is answered before the next look at the backlog.
        self._batch = MAX_FRAMES if batcher.path.template else MAX_BATCH
        regroup = isinstance(batcher, PacketBatcher) and not 0 < self._shared.pacer.rate < _REGROUP_RATE
        for start in range(0, len(endpoints), at_once):
            load = self._stage.load(endpoints.part(start, start + at_once))
            if regroup and len(load) > ENTRIES:
                load = load.by_payload()
            if not dispatch(batcher, load, passed, self._gate, self):
                return False
        return True

    def _must_stop(self) -> bool:
        state = self._shared.state
        return bool(state.stopped or time.monotonic() - state.began >= self._max_runtime)

    def _tell_failed(self) -> None:
        for version in {addresses.dtype for addresses in self._failed}:
            failed = np.concatenate([addresses for addresses in self._failed if addresses.dtype == version])
            self._tell(Failed(as_set(Spans.merged(failed, failed))))
        self._failed.clear()
        self._failed_told = time.monotonic()

    def turn(self, waiting: int) -> int:
        while not self._must_stop():
            if self._shared.state.held:
                time.sleep(_NAP)
                continue
            if any(read_backlog(listener).share > _MAX_BACKLOG for listener in self._listeners):
                time.sleep(0.001)  # a probe whose reply would be dropped is worse than a late one
                continue
            cost = self._cost()
            count = min(waiting, self._shared.pacer.batch_size(cost, self._batch))
            wait = self._shared.take(count * cost)
            if not wait:
                return count
            time.sleep(min(wait, _NAP))
        return 0

    def on_sent(self, count: int) -> None:
        self._tally.sent += count
        self._tally.paused = False

    def on_unroutable(self, addresses: Addresses) -> None:
        self._tally.unroutable += len(addresses)
        self._failed.append(addresses.copy())

    def on_exclusions(self, excluded: AddressSet) -> None:
        if excluded is not self._told:
            self._tell(excluded)
            self._told = excluded

    def wait_out(self, obstacle: str, seconds: float) -> bool:
        if obstacle == "paused":
            self._tally.paused = True
            time.sleep(_NAP)
        elif seconds > MAX_STALL:
            raise ScanError(f"the link has taken no probe for {MAX_STALL:.0f} s")
        return not self._must_stop()
