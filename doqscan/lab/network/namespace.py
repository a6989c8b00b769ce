"""Moves this process into a network namespace that holds nothing but loopback."""

import ctypes
import fcntl
import os
import socket
import struct
from contextlib import suppress
from pathlib import Path

CLONE_NEWUSER = 0x10000000
CLONE_NEWNET = 0x40000000
SIOCSIFFLAGS = 0x8914
IFF_UP = 0x1
IPV4_OPTIONS = Path("/proc/sys/net/ipv4")
FAST_OPEN_CLIENTS, FAST_OPEN_SERVERS = 1, 2


def seal() -> bool:
    """Leaves the machine's network for good, and says whether the system allowed that.

    Without root this takes a user namespace, which only a process with one thread can enter: call it
    before importing numpy.
    """
    if not _unshare(CLONE_NEWNET):
        if not _user_namespaces_work():
            return False
        _become_root_of_own_network()
    bring_up("lo")
    set_ipv4_option("tcp_fastopen", FAST_OPEN_CLIENTS | FAST_OPEN_SERVERS)
    return True


def serves_fast_open() -> bool:
    """Whether a server in this namespace can offer TCP Fast Open."""
    try:
        return bool(int((IPV4_OPTIONS / "tcp_fastopen").read_text()) & FAST_OPEN_SERVERS)
    except OSError:
        return False


def set_ipv4_option(name: str, value: int) -> None:
    """Only for use after `seal`. Does nothing where /proc/sys is read-only, as in most containers."""
    with suppress(OSError):
        (IPV4_OPTIONS / name).write_text(str(value))


def bring_up(interface: str) -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
        fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sH22x", interface.encode(), IFF_UP))


def _unshare(flags: int) -> bool:
    return bool(ctypes.CDLL(None).unshare(flags) == 0)


def _become_root_of_own_network() -> None:
    uid, gid = os.geteuid(), os.getegid()
    if not _unshare(CLONE_NEWUSER | CLONE_NEWNET):
        raise PermissionError("cannot create a user namespace")
    Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/uid_map").write_text(f"0 {uid} 1")
    Path("/proc/self/gid_map").write_text(f"0 {gid} 1")


def _user_namespaces_work() -> bool:
    # Ubuntu grants the namespace and then denies its use. There is no way back, so a child tries first.
    child = os.fork()
    if child == 0:
        try:
            _become_root_of_own_network()
            bring_up("lo")
            os._exit(0)
        finally:
            os._exit(1)
    return os.waitpid(child, 0)[1] == 0
