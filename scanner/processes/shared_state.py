"""The memory that a scan's processes share: one pacer, the queues of work, and each sender's tally."""

import ctypes
import fcntl
import math
import mmap
import os
import time
import weakref
from collections import deque

from scanner.matching.findings import Canary
from scanner.processes.pacing import Pacer
from scanner.settings import MAX_SENDERS
from scanner.targets.stretches import Stretch, Stretches

_IDLE = 2**63 - 1
_RING = 1 << 16  # accepted addresses; the receiver keeps those that do not fit


class Tally(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("step", "place", "sent", "unroutable", "paused")),
        ("_own_cache_line", ctypes.c_char * 88),
    )
    step: int  # the first that this sender has claimed and not finished
    place: int  # the same, in the queue of accepted addresses
    sent: int
    unroutable: int
    paused: int


class _State(ctypes.Structure):
    _fields_ = (
        ("tallies", Tally * MAX_SENDERS),
        ("pacer", Pacer),
        *((name, ctypes.c_int64) for name in ("next", "end", "listening", "stopped")),
        ("began", ctypes.c_double),
        ("held", ctypes.c_int64),  # the senders wait, for an outage
        ("called", ctypes.c_int64),  # `canary` has been written, and the receiver has yet to probe it
        ("canary", ctypes.c_char * 64),
        # A scout's second stage: what a probe costs at the pacer, and the steps whose SYN was accepted.
        ("cost", ctypes.c_double),
        *((name, ctypes.c_int64) for name in ("offered", "taken", "all_offered")),
        ("ring", ctypes.c_int64 * _RING),
    )


class SharedState:
    """Senders claim short stretches of the order in turn, so none runs far ahead of the checkpoint."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.state = _State.from_buffer(mmap.mmap(descriptor, ctypes.sizeof(_State)))
        self.pacer: Pacer = self.state.pacer
        self.tallies: list[Tally] = list(self.state.tallies)

    @classmethod
    def create(cls, start: int, end: int) -> "SharedState":
        # Some builds of Python, such as conda-forge's, lack os.memfd_create. The 1 is MFD_CLOEXEC.
        if (descriptor := ctypes.CDLL(None, use_errno=True).memfd_create(b"doqscan-scan", 1)) < 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        os.ftruncate(descriptor, ctypes.sizeof(_State))
        weakref.finalize(shared := cls(descriptor), os.close, descriptor)
        shared.state.next, shared.state.end, shared.state.began = start, end, math.inf
        for tally in shared.tallies:
            tally.step = tally.place = _IDLE
        return shared

    def claim(self, tally: Tally, steps: int, stretches: Stretches) -> Stretch | None:
        """Marks the sender's last stretch as sent, and gives it the next."""
        with self:
            start, stop = stretches.following(self.state.next) or (self.state.end, self.state.end)
            stop = min(start + steps, stop)
            tally.step = start if start < stop else _IDLE
            self.state.next = stop
            self.state.began = min(self.state.began, time.monotonic())
        return (start, stop) if start < stop else None

    def offer_accepted(self, steps: deque[int]) -> None:
        """Moves as many as fit into the queue."""
        state = self.state
        with self:
            stop = min(state.offered + len(steps), state.taken + _RING)
            for place in range(state.offered, stop):
                state.ring[place % _RING] = steps.popleft()
            state.offered = stop

    def claim_accepted(self, tally: Tally, most: int) -> list[int]:
        """Marks the sender's last accepted addresses as probed, and gives it the steps of the next."""
        state = self.state
        with self:
            start, stop = state.taken, min(state.taken + most, state.offered)
            tally.place = start if start < stop else _IDLE
            state.taken = stop
            state.began = min(state.began, time.monotonic())
            return [state.ring[place % _RING] for place in range(start, stop)]

    def more_may_be_accepted(self) -> bool:
        return not self.state.all_offered or self.state.taken < self.state.offered

    def probed_up_to(self) -> int:
        """The accepted addresses before this place in the queue have had their probes."""
        unclaimed: int = self.state.taken
        return min(unclaimed, *(tally.place for tally in self.tallies))

    def call(self, canary: Canary) -> None:
        """Not while one is `called`. No lock, which a stopped sender might hold."""
        self.state.canary = f"{canary.address.hex()} {canary.port} {canary.probe}".encode()
        self.state.called = True

    def canary(self) -> Canary:
        address, port, probe = self.state.canary.decode().split()
        return Canary(bytes.fromhex(address), int(port), probe)

    def take(self, count: float, lead: float = 0.0) -> float:
        """See `Pacer.take`."""
        if not self.pacer.rate:
            return 0.0
        with self:
            return self.pacer.take(count, time.monotonic(), lead)

    def sent_up_to(self) -> int:
        """All steps before this one have left."""
        # No lock, which a stopped sender might hold. A claim publishes its start before it moves `next`.
        unclaimed: int = self.state.next
        return min(unclaimed, *(tally.step for tally in self.tallies))

    def __enter__(self) -> None:
        fcntl.lockf(self.descriptor, fcntl.LOCK_EX)  # the kernel releases it if we die

    def __exit__(self, *_: object) -> None:
        fcntl.lockf(self.descriptor, fcntl.LOCK_UN)
