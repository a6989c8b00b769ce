"""Makes sockets in the network namespace that this process has since left."""

import ctypes
import os
import socket

from doqscan.lab.network.namespace import CLONE_NEWNET

_OWN = "/proc/thread-self/ns/net"


class Exit:
    """Remembers the namespace in which it is made."""

    def __init__(self) -> None:
        self._namespace = os.open(_OWN, os.O_RDONLY)

    def socket(self, family: int, kind: int) -> socket.socket:
        here = os.open(_OWN, os.O_RDONLY)
        try:
            if os.path.sameopenfile(here, self._namespace):
                return socket.socket(family, kind | socket.SOCK_NONBLOCK)
            _enter(self._namespace)
            try:
                return socket.socket(family, kind | socket.SOCK_NONBLOCK)
            finally:
                _enter(here)
        finally:
            os.close(here)


def _enter(namespace: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(namespace, CLONE_NEWNET):
        raise OSError(code := ctypes.get_errno(), os.strerror(code))
