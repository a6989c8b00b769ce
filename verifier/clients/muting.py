"""Keeps the UDP port of a dropped connection bound, and unread, until its server has given up.

An excluded server gets no CONNECTION_CLOSE, so it goes on retransmitting. At a closed port, the kernel
would answer each of those packets with an ICMP error.
"""

import socket
import threading
import time
from collections import deque

_lock = threading.Lock()
_muted: deque[tuple[float, socket.socket]] = deque()


def mute(udp: socket.socket, seconds: float) -> None:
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
