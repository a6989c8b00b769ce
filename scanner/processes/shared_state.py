"""The memory that a scan's processes share: one pacer, one queue of steps, and each sender's tally."""

import ctypes
import fcntl
import math
import mmap
import os
import time

from scanner.processes.pacing import Pacer
from scanner.settings import MAX_SENDERS

_IDLE = 2**63 - 1


class Tally(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("step", "sent", "unroutable", "paused")),
        ("_own_cache_line", ctypes.c_char * 96),
    )
    step: int  # the first that this sender has claimed and not finished
    sent: int
    unroutable: int
    paused: int


class _State(ctypes.Structure):
    _fields_ = (
        ("tallies", Tally * MAX_SENDERS),
        ("pacer", Pacer),
        *((name, ctypes.c_int64) for name in ("next", "end", "listening", "stopped")),
        ("began", ctypes.c_double),
    )


class SharedState:
    """Senders claim short stretches of the order in turn, so none runs far ahead of the checkpoint."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.state = _State.from_buffer(mmap.mmap(descriptor, ctypes.sizeof(_State)))
        self.pacer: Pacer = self.state.pacer
        self.tallies: list[Tally] = list(self.state.tallies)

    @classmethod
    def create(cls, start: int, end: int, rate: float) -> "SharedState":
        descriptor = os.memfd_create("doqscan-scan")
        os.ftruncate(descriptor, ctypes.sizeof(_State))
        shared = cls(descriptor)
        shared.state.next, shared.state.end, shared.state.began = start, end, math.inf
        shared.pacer.rate = rate
        for tally in shared.tallies:
            tally.step = _IDLE
        return shared

    def claim(self, tally: Tally, steps: int) -> tuple[int, int] | None:
        """Marks the sender's last stretch as sent, and gives it the next."""
        with self:
            start = self.state.next
            stop = min(start + steps, self.state.end)
            tally.step = start if start < stop else _IDLE
            self.state.next = stop
            self.state.began = min(self.state.began, time.monotonic())
        return (start, stop) if start < stop else None

    def take(self, count: int) -> float:
        """See `Pacer.take`."""
        if not self.pacer.rate:
            return 0.0
        with self:
            return self.pacer.take(count, time.monotonic())

    def sent_up_to(self) -> int:
        """All steps before this one have left."""
        # No lock, which a stopped sender might hold. A claim publishes its start before it moves `next`.
        unclaimed: int = self.state.next
        return min(unclaimed, *(tally.step for tally in self.tallies))

    def __enter__(self) -> None:
        fcntl.lockf(self.descriptor, fcntl.LOCK_EX)  # the kernel releases it if we die

    def __exit__(self, *_: object) -> None:
        fcntl.lockf(self.descriptor, fcntl.LOCK_UN)
