"""Stand-in servers that answer on every local address, and remember what they were sent."""

import select
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from scanner.quic import V1

_IP_PKTINFO, _IPV6_FREEBIND, _SO_RCVBUFFORCE = 8, 78, 33
SERVER_ID = b"the server's id"


class Arrival(NamedTuple):
    ip: str  # the target
    port: int
    source: str
    payload: bytes
    time: float
    source_port: int

    @property
    def version(self) -> int:
        return int.from_bytes(self.payload[1:5])

    @property
    def is_close(self) -> bool:
        return self.payload[6 : 6 + self.payload[5]] == SERVER_ID


def _swapped_ids(probe: bytes, source_id: bytes | None = None) -> bytes:
    source_id = probe[6:14] if source_id is None else source_id
    return b"\x08%b%c%b" % (probe[15:23], len(source_id), source_id)


def negotiation(probe: bytes, versions: Iterable[int] = (V1,)) -> bytes:
    return b"\xaa\x00\x00\x00\x00" + _swapped_ids(probe) + b"".join(v.to_bytes(4) for v in versions)


def server_initial(probe: bytes) -> bytes:
    """Shaped like one, with zeros for its content."""
    return b"\xc0\x00\x00\x00\x01" + _swapped_ids(probe, SERVER_ID) + b"\x00\x44\x7e" + bytes(0x47E)


def negotiating(arrival: Arrival) -> list[bytes]:
    return [negotiation(arrival.payload)]


def handshaking(arrival: Arrival) -> list[bytes]:
    return [server_initial(arrival.payload)] if arrival.version == V1 and not arrival.is_close else []


def silent(arrival: Arrival) -> list[bytes]:
    return []


@dataclass
class Hosts:
    answer: Callable[[Arrival], list[bytes]]
    delay: float = 0.0
    arrivals: list[Arrival] = field(default_factory=list)
    answers: int = 0

    def endpoints(self) -> list[tuple[str, int]]:
        """Of each probe, in order."""
        return [(arrival.ip, arrival.port) for arrival in self.arrivals if not arrival.is_close]


def listen(ports: Iterable[int]) -> list[socket.socket]:
    """On all addresses of both families, so only for a sealed namespace."""
    sockets = []
    for port in ports:
        four, six = (socket.socket(family, socket.SOCK_DGRAM) for family in (socket.AF_INET, socket.AF_INET6))
        four.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        for option in (socket.IPV6_V6ONLY, socket.IPV6_RECVPKTINFO, _IPV6_FREEBIND):
            six.setsockopt(socket.IPPROTO_IPV6, option, 1)
        for one in (four, six):
            one.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32 << 20)
            with suppress(PermissionError):
                one.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 64 << 20)
            one.bind(("", port))
            sockets.append(one)
    return sockets


@contextmanager
def answering(
    answer: Callable[[Arrival], list[bytes]] = negotiating,
    ports: Iterable[int] = (853,),
    delay: float = 0.0,
    sockets: list[socket.socket] | None = None,
) -> Iterator[Hosts]:
    hosts, leave = Hosts(answer, delay), threading.Event()
    sockets = sockets or listen(ports)
    thread = threading.Thread(target=_serve, args=(hosts, sockets, leave))
    thread.start()
    try:
        yield hosts
    finally:
        leave.set()
        thread.join()
        for one in sockets:
            one.close()


def _serve(hosts: Hosts, sockets: list[socket.socket], leave: threading.Event) -> None:
    ports = {one: one.getsockname()[1] for one in sockets}
    pending: list[tuple[float, socket.socket, bytes, tuple[int, int, bytes], tuple[str, int]]] = []
    while (ready := select.select(sockets, [], [], 0.01)[0]) or not leave.is_set():
        for one in ready:
            with suppress(BlockingIOError):
                for _ in range(64):
                    payload, ((level, kind, info),), _, sender = one.recvmsg(2048, 64, socket.MSG_DONTWAIT)
                    four = len(info) == 12
                    address = info[8:12] if four else info[:16]
                    ip = socket.inet_ntop(socket.AF_INET if four else socket.AF_INET6, address)
                    arrival = Arrival(ip, ports[one], sender[0], payload, time.monotonic(), sender[1])
                    hosts.arrivals.append(arrival)
                    control = level, kind, struct.pack("4x4s4x" if four else "16s4x", address)
                    due = arrival.time + hosts.delay
                    pending += [(due, one, reply, control, sender) for reply in hosts.answer(arrival)]
        now, sent = time.monotonic(), 0
        while sent < len(pending) and pending[sent][0] <= now:
            _, one, reply, control, sender = pending[sent]
            with suppress(OSError):  # a test may have taken the link down
                one.sendmsg([reply], [control], 0, sender)
                hosts.answers += 1
            sent += 1
        del pending[:sent]
