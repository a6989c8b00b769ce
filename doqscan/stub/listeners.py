"""Takes queries from clients, over UDP and TCP."""

import asyncio
import errno
import functools
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from ipaddress import ip_address
from time import monotonic
from typing import Any, cast

from blocklists.errors import DoqscanError
from blocklists.origin import FAMILIES
from blocklists.sets import AddressSet
from doqscan.stub.resolver import Respond
from verifier.messages import MAX_MESSAGE, prefixed
from verifier.record import Endpoint

MAX_CLIENTS = 128  # TCP connections to one listener
MAX_PIPELINED = 64  # queries of one connection that wait for their answers
IDLE_SECONDS = 10.0
_MAX_UNSENT = 512 << 10  # bytes that a client may leave unread
_MAX_ALL_UNSENT = 8 << 20  # and all clients of a listener together
_TCP_RECEIVE_BUFFER = 16 << 10  # bounds what one read takes in of queries that must wait
_RECEIVE_BUFFER = 4 << 20
_READS_IN_A_ROW = 64
_IP_PKTINFO = 8  # Python 3.11 has no name for it

Handle = Callable[[bytes, bool, Respond], None]


@asynccontextmanager
async def listening(at: Endpoint, clients: AddressSet, handle: Handle) -> AsyncIterator[None]:
    """Anyone but `clients` gets no answer at all, since the address on a datagram may be a victim's."""
    loop = asyncio.get_running_loop()

    @functools.lru_cache(maxsize=1024)
    def allows(host: str) -> bool:
        return ip_address(host.partition("%")[0]) in clients

    connections: set[_Connection] = set()
    with ExitStack() as stack:
        udp = stack.enter_context(_bound(at, socket.SOCK_DGRAM, socket.IPPROTO_UDP))
        tcp = stack.enter_context(_bound(at, socket.SOCK_STREAM, socket.IPPROTO_TCP))
        server = await loop.create_server(lambda: _Connection(connections, allows, handle), sock=tcp)
        loop.add_reader(udp, _receive, udp, allows, handle)
        try:
            yield
        finally:
            loop.remove_reader(udp)
            server.close()
            for connection in list(connections):
                connection.abort()


def _bound(at: Endpoint, kind: int, protocol: int) -> socket.socket:
    family = FAMILIES[at.ip.version]
    bound = socket.socket(family, kind | socket.SOCK_NONBLOCK, protocol)
    if family == socket.AF_INET6:
        bound.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    if kind == socket.SOCK_STREAM:
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _TCP_RECEIVE_BUFFER)
    else:
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        # The answer must come from the address that was asked, which routing alone does not ensure.
        if at.ip.is_unspecified and family == socket.AF_INET:
            bound.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        elif at.ip.is_unspecified:
            bound.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    try:
        bound.bind((str(at.ip), at.port))
    except OSError as error:
        bound.close()
        advice = "; a port below 1024 needs root or CAP_NET_BIND_SERVICE" * (error.errno == errno.EACCES)
        raise DoqscanError(f"cannot listen on {at}: {error.strerror}{advice}") from None
    return bound


def _receive(udp: socket.socket, allows: Callable[[str], bool], handle: Handle) -> None:
    for _ in range(_READS_IN_A_ROW):
        try:
            wire, destination, _, client = udp.recvmsg(MAX_MESSAGE, 64)
        except OSError:
            return
        if allows(client[0]):
            handle(wire, True, functools.partial(_send, udp, destination, client))


def _send(udp: socket.socket, source: list[Any], client: Any, response: bytes | None) -> None:
    if response:
        with suppress(OSError):  # like any lost datagram, the client makes up for it
            udp.sendmsg([response], source, 0, client)


class _Connection(asyncio.Protocol):
    """Answers leave as they become ready, in any order (RFC 7766)."""

    def __init__(self, all: set["_Connection"], allows: Callable[[str], bool], handle: Handle) -> None:
        self._all, self._allows, self._handle = all, allows, handle
        self._unread = bytearray()
        self._waiting = 0
        self._last_query = monotonic()
        self._timer: asyncio.TimerHandle | None = None
        self._congested = self._ended = self._taking = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        peer = transport.get_extra_info("peername")
        if not peer or not self._allows(peer[0]):
            self.abort()
            return
        if len(self._all) >= MAX_CLIENTS:  # refusing the newcomer would let idle ones lock everybody out
            min(self._all, key=lambda other: (other._waiting > 0, other._last_query)).abort()
        self._all.add(self)
        self._watch()

    def connection_lost(self, exc: Exception | None) -> None:
        self._all.discard(self)
        if self._timer:
            self._timer.cancel()

    def abort(self) -> None:
        self._all.discard(self)
        self._transport.abort()

    def data_received(self, data: bytes) -> None:
        self._unread += data
        self._take()

    def eof_received(self) -> bool:
        self._ended = True
        self._take()
        return True  # the client may still wait for answers

    def pause_writing(self) -> None:
        self._congested = True

    def resume_writing(self) -> None:
        self._congested = False
        self._take()

    def _take(self) -> None:
        if self._taking:  # an answer from the cache has led back here
            return
        self._taking, unread = True, self._unread
        while not self._is_full and len(unread) >= (end := 2 + int.from_bytes(unread[:2])):
            wire = bytes(unread[2:end])
            del unread[:end]
            self._waiting += 1
            self._last_query = monotonic()
            self._handle(wire, False, self._respond)
        self._taking = False
        if not self._ended:
            (self._transport.pause_reading if self._is_full else self._transport.resume_reading)()
        elif not self._waiting and not self._congested:
            self._transport.close()

    @property
    def _is_full(self) -> bool:
        return self._waiting >= MAX_PIPELINED or self._congested or self._transport.is_closing()

    def _respond(self, response: bytes | None) -> None:
        self._waiting -= 1
        if self._transport.is_closing():
            return
        if response is None or self._unsent() > _MAX_UNSENT:
            self.abort()
            return
        self._transport.write(prefixed(response))
        while self._unsent() and sum(map(_Connection._unsent, self._all)) > _MAX_ALL_UNSENT:
            max(self._all, key=_Connection._unsent).abort()
        self._take()

    def _unsent(self) -> int:
        return self._transport.get_write_buffer_size()

    def _watch(self) -> None:
        if (left := self._last_query + IDLE_SECONDS - monotonic()) > 0:
            self._timer = asyncio.get_running_loop().call_later(left, self._watch)
        else:
            self.abort()
