"""Has the kernel say when each packet arrived, so that the time until we read it is in no sample."""

import socket
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_SO_TIMESTAMPNS = 35
_TIMESPEC = struct.Struct("@ll")
_TOGETHER = 50e-6  # two clocks count as read at once within this


class StampedSocket(socket.socket):
    arrival: float | None = None  # of what `recv` last gave, as a `time.monotonic()`; None if unknown

    def start_stamping(self) -> None:
        self.setblocking(False)
        with suppress(OSError):  # a kernel without it leaves us the time of reading, and the lag
            self.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)

    def recv(self, bufsize: int, flags: int = 0, /) -> bytes:
        data, notes, _, _ = self.recvmsg(bufsize, socket.CMSG_SPACE(_TIMESPEC.size), flags)
        self.arrival = None
        for level, kind, value in notes:
            if (level, kind, len(value)) == (socket.SOL_SOCKET, _SO_TIMESTAMPNS, _TIMESPEC.size):
                seconds, nanoseconds = _TIMESPEC.unpack(value)
                self.arrival = _as_monotonic(seconds * 10**9 + nanoseconds)
        return data


@contextmanager
def stamping() -> Iterator[None]:
    """Linux starts to stamp a moment after the first socket asks, so an idle one asks beforehand."""
    with ExitStack() as stack:
        with suppress(OSError):  # out of descriptors, which the connections will report
            stack.enter_context(StampedSocket(socket.AF_INET, socket.SOCK_DGRAM)).start_stamping()
        yield


def _as_monotonic(wall_ns: int) -> float | None:
    for _ in range(3):
        before, age_ns, after = time.monotonic(), time.time_ns() - wall_ns, time.monotonic()
        if after - before < _TOGETHER:
            return after - age_ns / 1e9
    return None
