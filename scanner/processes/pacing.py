"""Decides when the next batch of probes may leave, and how large it is."""

import ctypes

MAX_BATCH = 256
MAX_FRAMES = 1024  # all that `sendmmsg` takes. Between two calls, our own code runs with cold caches
MAX_CATCH_UP = 0.025  # seconds: enough for late wake-ups, and a quarter of a tenth of a second's probes
_BATCH_SECONDS = 0.002


class Pacer(ctypes.Structure):
    """A C structure, so that all senders can share one. It books nothing ahead: a new rate holds at once."""

    _fields_ = (("rate", ctypes.c_double), ("_last", ctypes.c_double), ("_count", ctypes.c_double))
    rate: float  # probes a second; 0: no limit
    _last: float  # when the last batch was due
    _count: float  # its size, times the cost of each packet; 0 before the first

    def batch_size(self, cost: float = 1.0, most: int = MAX_BATCH) -> int:
        """Of packets that each take as long as `cost` probes."""
        return max(1, min(int(self.rate / cost * _BATCH_SECONDS), most)) if self.rate else most

    def take(self, count: float, now: float, lead: float = 0.0) -> float:
        """Returns 0 and books the batch if it may leave now, and else the seconds until it may.

        A batch with a `lead` may leave that much early, and so goes before those with none.
        """
        due = self._last + self._count / self.rate if self.rate and self._count else now
        if now + lead < due:
            return due - now
        # Time lost in a stall is not made up: a burst would hit the targets, not us.
        self._last, self._count = max(due, now - MAX_CATCH_UP), count
        return 0.0
