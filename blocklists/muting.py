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
from collections import deque

log = logging.getLogger(__name__)

_HOLD = "import sys, time; time.sleep(float(sys.argv[1]))  # doqscan: keeps ports quiet after an exclusion"

_lock = threading.Lock()
_muted: deque[tuple[float, socket.socket]] = deque()


def mute(udp: socket.socket, seconds: float) -> None:
    """Takes the socket over. Its port stays bound that long, even if this process ends sooner."""
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
    with _lock:
        _muted.append((time.monotonic() + seconds, udp))
        if len(_muted) == 1:  # a thread, since the event loop may end sooner than the process
            threading.Thread(target=_close_in_turn, name="muted ports", daemon=True).start()


def _close_in_turn() -> None:
    while True:
        time.sleep(max(0.0, _muted[0][0] - time.monotonic()))
        with _lock:
            _muted.popleft()[1].close()
            if not _muted:
                return


@atexit.register
def _hand_over() -> None:
    """Leaves the ports to a process that only sleeps, so that nobody has to wait for them."""
    with _lock:
        seconds = max((until for until, _ in _muted), default=0.0) - time.monotonic()
        if seconds <= 0:
            return
        try:
            subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _HOLD, str(seconds)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[udp.fileno() for _, udp in _muted],
                cwd="/",
                start_new_session=True,
            )
        except OSError as error:
            log.warning("waiting %.0f s, so that no excluded server gets an ICMP error: %s", seconds, error)
            time.sleep(seconds)
