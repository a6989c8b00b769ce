"""Opens a scan's sockets, in the parent, so that every process sends from the port that is listened to."""

import ctypes
import socket
import struct
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import NamedTuple

from scanner.network.paths import Path
from scanner.network.routes import FAMILIES

RECEIVE_BUFFER = 32 << 20  # the kernel doubles it; over a second of 20,000 full-size replies a second
# Probes to absent neighbours wait in the socket's buffer for three seconds, until ARP gives up.
_ON_LINK_SEND_BUFFER = 4 << 20
# While it asks for the gateway, the kernel holds 208 KiB of packets and silently drops more. With less than
# that in all their buffers, which it doubles, the senders wait instead.
_ROUTED_SEND_BUFFERS = 90_000

_SO_ATTACH_FILTER, _SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 26, 32, 33
_SO_MEMINFO = 55
_SOL_PACKET, _PACKET_QDISC_BYPASS = 263, 20
_RECVERR = {4: (socket.IPPROTO_IP, 11), 6: (socket.IPPROTO_IPV6, 25)}
_ETHERTYPES = {4: 0x0800, 6: 0x86DD}
# Classic BPF.
_WORD, _HALF, _BYTE, _HALF_AFTER_X, _X_IS_IP_LENGTH, _AND = 0x20, 0x28, 0x30, 0x48, 0xB1, 0x54
_IF_EQUAL, _RETURN = 0x15, 0x06
_Instruction = tuple[int, int, int, int]
_Opened = tuple[list[socket.socket], socket.socket, socket.socket]  # senders, listener, holder of the port


class Outlet(NamedTuple):
    path: Path
    port: int  # ours
    descriptor: int


class Inlet(NamedTuple):
    version: int
    framed: bool  # a packet socket, which hands over IP and UDP headers too
    descriptor: int


@dataclass
class Sockets:
    outlets: list[list[Outlet]]  # for each process that sends, one for each path
    inlets: list[Inlet]
    holders: list[socket.socket]  # for each path, the UDP socket that replies are delivered to


def open_sockets(paths: Sequence[Path], processes: int, stack: ExitStack) -> Sockets:
    """They close with the stack."""
    sockets = Sockets([[] for _ in range(processes)], [], [])
    for path in paths:
        opener = _open_packet if path.template else _open_udp
        senders, listener, holder = opener(path, processes, stack)
        sockets.holders.append(holder)
        enlarge_receive_buffer(listener)
        sockets.inlets.append(Inlet(path.version, bool(path.template), listener.fileno()))
        for outlets, sender in zip(sockets.outlets, senders, strict=True):
            outlets.append(Outlet(path, holder.getsockname()[1], sender.fileno()))
    return sockets


class Backlog(NamedTuple):
    share: float  # of the receive buffer that is in use
    dropped: int  # datagrams for which it has had no room


def read_backlog(listener: socket.socket) -> Backlog:
    used, size, dropped = struct.unpack("II24xI", listener.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))
    return Backlog(used / size, dropped)


def enlarge_receive_buffer(listener: socket.socket) -> int:
    """Returns what the system granted, as it would be asked for."""
    _enlarge(listener, _SO_RCVBUFFORCE, socket.SO_RCVBUF, RECEIVE_BUFFER)
    return listener.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2


def _open_udp(path: Path, processes: int, stack: ExitStack) -> _Opened:
    """Senders and the listener share a port.

    Without RECVERR the kernel hides that a full queue dropped a probe. With it, each ICMP error fails the
    next send. So only senders have it, and the listener binds last, which makes all that arrives its own.
    """
    *senders, listener = shared = [_udp_socket(path.version, stack) for _ in range(processes + 1)]
    shared[0].bind(("", 0))
    port = shared[0].getsockname()[1]
    for one in shared:
        one.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    for one in shared[1:]:
        one.bind(("", port))
    for one in shared:
        one.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 0)  # no other program may join
    for sender in senders:
        sender.setsockopt(*_RECVERR[path.version], 1)
        if path.on_link:
            _enlarge(sender, _SO_SNDBUFFORCE, socket.SO_SNDBUF, _ON_LINK_SEND_BUFFER)
        else:
            sender.setsockopt(
                socket.SOL_SOCKET, socket.SO_SNDBUF, _ROUTED_SEND_BUFFERS // (processes - 1 or 1)
            )
    return senders, listener, listener


def _open_packet(path: Path, processes: int, stack: ExitStack) -> _Opened:
    """Replies are read below the firewall, which has not seen the probes and may take them for strangers."""
    assert path.source and path.interface
    # While this socket holds the port, the kernel answers no reply with "port unreachable".
    holder = _udp_socket(path.version, stack)
    _attach_filter(holder, [(_RETURN, 0, 0, 0)])
    holder.bind(("", 0))
    port = holder.getsockname()[1]
    ethertype = socket.htons(_ETHERTYPES[path.version])
    listener = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, ethertype))
    _attach_filter(listener, _datagrams_to(path.source.packed, port))
    with suppress(BlockingIOError):
        while True:  # what came before the filter
            listener.recv(1, socket.MSG_DONTWAIT)
    senders = [
        stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)) for _ in range(processes)
    ]
    for sender in senders:
        sender.setsockopt(_SOL_PACKET, _PACKET_QDISC_BYPASS, 1)
        sender.bind((path.interface, 0))
    return senders, listener, holder


def _udp_socket(version: int, stack: ExitStack) -> socket.socket:
    opened = stack.enter_context(socket.socket(FAMILIES[version], socket.SOCK_DGRAM))
    if version == 6:
        opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    return opened


def _enlarge(opened: socket.socket, privileged: int, ordinary: int, size: int) -> None:
    try:
        opened.setsockopt(socket.SOL_SOCKET, privileged, size)
    except PermissionError:
        opened.setsockopt(socket.SOL_SOCKET, ordinary, size)


def _datagrams_to(address: bytes, port: int) -> list[_Instruction]:
    """A filter over IP packets. Each test is the instructions that load a value, and the value it must be."""
    start = 16 if len(address) == 4 else 24
    tests = [
        ([(_WORD, start + at)], int.from_bytes(address[at : at + 4])) for at in range(0, len(address), 4)
    ]
    if len(address) == 4:
        tests.append(([(_BYTE, 9)], socket.IPPROTO_UDP))
        tests.append(([(_HALF, 6), (_AND, 0x1FFF)], 0))  # not a later fragment
        tests.append(([(_X_IS_IP_LENGTH, 0), (_HALF_AFTER_X, 2)], port))
    else:
        tests += [([(_BYTE, 6)], socket.IPPROTO_UDP), ([(_HALF, 42)], port)]
    program: list[_Instruction] = []
    for loads, expected in tests:
        program += [(code, 0, 0, operand) for code, operand in loads]
        program += [(_IF_EQUAL, 1, 0, expected), (_RETURN, 0, 0, 0)]
    return [*program, (_RETURN, 0, 0, 0xFFFF)]


def _attach_filter(opened: socket.socket, program: list[_Instruction]) -> None:
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    opened.setsockopt(
        socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(code))
    )
