"""Keeps the UDP port of a dropped connection bound, and unread, until its server has given up.

An excluded server gets no CONNECTION_CLOSE, so it goes on retransmitting. At a closed port, the kernel
would answer each of those packets with an ICMP error.
"""

import atexit
import logging
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Sequence

log = logging.getLogger(__name__)

# It forks, so that it is nobody's child and needs no waiting for.
_HOLD = (
    "import os, sys, time; os.fork() or time.sleep(float(sys.argv[1]))"
    "  # doqscan: keeps ports quiet after an exclusion"
)
_GATHER = 0.1  # seconds: one exclusion can drop hundreds of connections, and one process holds them all

_lock = threading.Lock()
_handing_over = threading.Lock()
_muted: list[tuple[float, socket.socket]] = []


def mute(bound: socket.socket, seconds: float) -> None:
    """Takes the socket over. Its port stays bound that long, even if this process ends or is killed."""
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
    hold(bound, seconds)


def hold(bound: socket.socket, seconds: float) -> None:
    """Like `mute`, for the duplicate of a socket that is still being read."""
    with _lock:
        _muted.append((time.monotonic() + seconds, bound))
        if len(_muted) == 1:  # a thread, since the event loop may end sooner than the process
            timer = threading.Timer(_GATHER, _hand_over)
            timer.daemon = True
            timer.start()


@atexit.register
def _hand_over() -> None:
    """Leaves the ports to a process that only sleeps, so that nobody has to wait for them."""
    with _handing_over:
        with _lock:
            muted, _muted[:] = list(_muted), []
        if muted:
            seconds = max(until for until, _ in muted) - time.monotonic()
            _sleep_elsewhere([bound for _, bound in muted], max(seconds, 0.0))
        for _, bound in muted:
            bound.close()


def _sleep_elsewhere(sockets: Sequence[socket.socket], seconds: float) -> None:
    try:
        subprocess.run(
            [sys.executable, "-I", "-S", "-c", _HOLD, str(seconds)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[bound.fileno() for bound in sockets],
            cwd="/",
            start_new_session=True,
            check=True,
        )
    except (OSError, subprocess.CalledProcessError) as error:
        log.warning("waiting %.0f s, so that no excluded server gets an ICMP error: %s", seconds, error)
        time.sleep(seconds)
