"""Opens a scan's sockets, in the parent, so that every process sends from the port that is listened to."""

import errno
import socket
import struct
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import NamedTuple

from blocklists.origin import FAMILIES
from blocklists.sets import AddressSet
from blocklists.sources import union
from scanner.errors import ScanError
from scanner.network.filters import pass_nothing, pass_replies
from scanner.network.paths import Path

RECEIVE_BUFFER = 32 << 20  # the kernel doubles it; over a second of 20,000 full-size replies a second
# Probes to absent neighbours wait in the socket's buffer for three seconds, until ARP gives up.
_ON_LINK_SEND_BUFFER = 4 << 20
# While it asks for the gateway, the kernel holds 208 KiB of packets and silently drops more. With less than
# that in all their buffers, which it doubles, the senders wait instead.
_ROUTED_SEND_BUFFERS = 90_000

_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_SO_MEMINFO = 55
_SOL_PACKET, _PACKET_QDISC_BYPASS = 263, 20
_RECVERR = {4: (socket.IPPROTO_IP, 11), 6: (socket.IPPROTO_IPV6, 25)}
_MIN_HOPS = {4: (socket.IPPROTO_IP, 21), 6: (socket.IPPROTO_IPV6, 73)}
_ETHERTYPES = {4: 0x0800, 6: 0x86DD}


class Outlet(NamedTuple):
    path: Path
    port: int  # ours
    descriptor: int


class Inlet(NamedTuple):
    version: int
    protocol: int  # UDP or TCP
    descriptor: int
    only: AddressSet | None = None  # if two inlets see the same packets: the senders that this one is for


@dataclass
class Sockets:
    """For one protocol."""

    outlets: list[list[Outlet]]  # for each process that sends, one for each path
    inlets: list[Inlet] = field(default_factory=list)
    # While one holds our port, the kernel answers no reply there with an ICMP error or a reset.
    holders: list[socket.socket] = field(default_factory=list)


def open_sockets(
    paths: Sequence[Path], protocol: int, ports: Sequence[int], processes: int, stack: ExitStack
) -> Sockets:
    """They use the first free one of `ports`, or any if there are none, and close with the stack."""
    # A packet path gets a port of its own if it can, so that each reply reaches one listener.
    groups: dict[tuple[int, bool], list[Path]] = {}
    for path in paths:
        groups.setdefault((path.version, bool(path.template) and not ports), []).append(path)
    opener = _Opener(protocol, processes, stack)
    for (version, _), group in groups.items():
        opener.open_port(version, group, ports)
    return opener.sockets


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


class _Opener:
    def __init__(self, protocol: int, processes: int, stack: ExitStack) -> None:
        self.sockets = Sockets([[] for _ in range(processes)])
        self._protocol = protocol
        self._processes = processes
        self._stack = stack

    def open_port(self, version: int, paths: list[Path], ports: Sequence[int]) -> None:
        """All sockets of the paths that share one port. At most one is a packet path."""
        framed = next((path for path in paths if path.template), None)
        routed = [path for path in paths if not path.template]
        opener = self._open_udp if self._protocol == socket.IPPROTO_UDP else self._open_tcp
        holder, senders, listener = opener(version, len(routed) * self._processes, ports)
        port = holder.getsockname()[1]
        self.sockets.holders.append(holder)
        for place, path in enumerate(routed):
            self._add_routed_outlets(path, port, senders[place :: len(routed)])
        only = union([path.targets for path in routed]) if framed and routed else None
        if listener:
            self._add_inlet(version, listener, only)
        if framed:
            self._open_packet_path(framed, port, only and ~only)

    def _open_udp(self, version: int, count: int, ports: Sequence[int]) -> "_Opened":
        """Senders and the listener share a port.

        With RECVERR, each ICMP error fails the next send. So only senders have it, and the listener binds
        last, which makes all that arrives its own.
        """
        *senders, holder = shared = [self._socket(version, socket.SOCK_DGRAM) for _ in range(count + 1)]
        if not senders:
            pass_nothing(holder)
        port = _bind(shared[0], ports)
        for one in shared:
            one.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        for one in shared[1:]:
            one.bind(("", port))
        for one in shared:
            one.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 0)  # no other program may join
        return holder, senders, holder if senders else None

    def _open_tcp(self, version: int, count: int, ports: Sequence[int]) -> "_Opened":
        """The kernel's own resets would bypass the gate. It sends none for a listener that drops all."""
        holder = self._socket(version, socket.SOCK_STREAM)
        try:
            pass_nothing(holder)
        except PermissionError:  # newer kernels want CAP_NET_ADMIN; this drops all that has crossed a router
            holder.setsockopt(*_MIN_HOPS[version], 255)
        port = _bind(holder, ports)
        holder.listen(0)
        if not count:
            return holder, [], None
        # These take whole IP packets. Unlike raw TCP sockets, they are told of no ICMP error.
        senders = [self._socket(version, socket.SOCK_RAW, socket.IPPROTO_RAW) for _ in range(count)]
        listener = self._socket(version, socket.SOCK_RAW, socket.IPPROTO_TCP)
        pass_replies(listener, version, socket.IPPROTO_TCP, port)
        return holder, senders, listener

    def _add_routed_outlets(self, path: Path, port: int, senders: list[socket.socket]) -> None:
        for outlets, sender in zip(self.sockets.outlets, senders, strict=True):
            sender.setsockopt(*_RECVERR[path.version], 1)  # or the kernel hides what a full queue drops
            if path.on_link:
                _enlarge(sender, _SO_SNDBUFFORCE, socket.SO_SNDBUF, _ON_LINK_SEND_BUFFER)
            else:
                size = _ROUTED_SEND_BUFFERS // (self._processes - 1 or 1)
                sender.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size)
            outlets.append(Outlet(path, port, sender.fileno()))

    def _open_packet_path(self, path: Path, port: int, only: AddressSet | None) -> None:
        """Replies are read below the firewall, which has not seen the probes and may drop the replies."""
        assert path.source and path.interface
        ethertype = socket.htons(_ETHERTYPES[path.version])
        listener = self._stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, ethertype))
        pass_replies(listener, path.version, self._protocol, port, path.source.packed)
        self._add_inlet(path.version, listener, only)
        for outlets in self.sockets.outlets:
            sender = self._stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
            sender.setsockopt(_SOL_PACKET, _PACKET_QDISC_BYPASS, 1)
            sender.bind((path.interface, 0))
            outlets.append(Outlet(path, port, sender.fileno()))

    def _add_inlet(self, version: int, listener: socket.socket, only: AddressSet | None) -> None:
        enlarge_receive_buffer(listener)
        self.sockets.inlets.append(Inlet(version, self._protocol, listener.fileno(), only))

    def _socket(self, version: int, kind: int, protocol: int = 0) -> socket.socket:
        opened = self._stack.enter_context(socket.socket(FAMILIES[version], kind, protocol))
        if version == 6 and kind != socket.SOCK_RAW:
            opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        return opened


_Opened = tuple[socket.socket, list[socket.socket], socket.socket | None]  # holder, senders, listener


def _bind(opened: socket.socket, ports: Sequence[int]) -> int:
    for port in ports or [0]:
        try:
            opened.bind(("", port))
            return int(opened.getsockname()[1])
        except OSError as error:
            if not ports or error.errno not in (errno.EADDRINUSE, errno.EACCES):
                raise
            problem = "is in use" if error.errno == errno.EADDRINUSE else "needs root"
    which = f"port {ports[0]}" if len(ports) == 1 else "every port of the range"
    raise ScanError(f"--source-port: {which} {problem}; give another, or a range such as 40000-40100")


def _enlarge(opened: socket.socket, privileged: int, ordinary: int, size: int) -> None:
    try:
        opened.setsockopt(socket.SOL_SOCKET, privileged, size)
    except PermissionError:
        opened.setsockopt(socket.SOL_SOCKET, ordinary, size)
