"""One connected socket, behind the gate and with a deadline. No other module of the verifier sends."""

import asyncio
import errno
import math
import os
import socket
import struct
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from time import monotonic
from typing import NamedTuple

from blocklists.addresses import unmapped
from blocklists.gate import Gate
from blocklists.muting import mute
from blocklists.origin import FAMILIES, lacks_source
from verifier.failures import AttemptFailed, Paused, from_os_error
from verifier.record import Endpoint, Failure

MAX_BYTES = 256 * 1024  # read in one attempt, or for each further query
_GATE_INTERVAL = 0.4  # how long a waiting connection goes without asking the gate
_STALL = 0.05  # waking this much too late means that our process stood still
_IDLE_MARGIN = 5.0
_UDP_HEADER = 8
_LEAST_RETRANSMITTING = 0.5

_IP_BIND_ADDRESS_NO_PORT = 24
_TCP_FASTOPEN_CONNECT = 30
# Of struct tcp_info: options, rtt, bytes_received, segs_out, segs_in, bytes_sent
_TCP_INFO = struct.Struct("=5xB62xI56xQII56xQ")
_TIMESTAMPS, _SACK, _WINDOW_SCALE, _SYN_DATA = 1, 2, 4, 32


class Moment(NamedTuple):
    """A `time.monotonic()`, and the IP payload bytes that had been sent and received by then."""

    time: float
    sent: int
    received: int


class Link:
    """The socket is connected, so nothing in a reply can lead a packet to another address.

    A link of another kind overrides the public methods, and gets to a client through a `LinkMaker`.
    """

    def __init__(self, endpoint: Endpoint, gate: Gate, timeout: float, patience: float | None) -> None:
        self.started: float | None = None  # when the first packet left
        self.sent_at = 0.0
        self.arrived_at = 0.0
        self.heard = False
        self.packets = 0  # that we sent; for TCP, known once it is closed
        self._ip = unmapped(endpoint.ip)
        self._port = endpoint.port
        self._gate = gate
        self._timeout = timeout
        self._patience = timeout if patience is None else min(patience, timeout)
        self._since = math.inf
        self._allowance = MAX_BYTES
        self._cleared: object = None
        self._socket: socket.socket | None = None

    def ready(self) -> AbstractAsyncContextManager[None]:
        """Holds what the link needs before its first packet, such as a proxy. Connect and close inside."""
        return nullcontext()

    def make_socket(self, family: int, kind: int) -> socket.socket:
        return socket.socket(family, kind)

    def on_send(self) -> None:
        """Called when the gate has let a packet pass, and `sent_at` is set."""

    def on_arrival(self) -> None:
        """Called when something has arrived, and `arrived_at` is set."""

    @property
    def is_open(self) -> bool:
        return self._socket is not None

    @property
    def socket(self) -> socket.socket:
        if self._socket is None:
            raise AttemptFailed(Failure.CLOSED, "the connection is not open")
        return self._socket

    @property
    def elapsed(self) -> float:
        """The time that counts towards the deadline."""
        return max(0.0, monotonic() - self._since)

    def renew(self) -> None:
        """Starts the deadline and the byte cap afresh."""
        self._since, self._allowance = monotonic(), MAX_BYTES

    def check_gate(self) -> None:
        excluded = self._gate.current()
        if excluded is None:
            raise Paused(f"sending is paused: {self._gate.trouble}")
        if excluded is not self._cleared:
            if self._ip in excluded:
                raise AttemptFailed(Failure.EXCLUDED, "the address is excluded")
            self._cleared = excluded

    async def wait(self, until: float = math.inf, *, writable: bool = False) -> bool:
        """Waits for the socket. False if `until` came first; the deadline raises."""
        while True:
            self.check_gate()
            now = monotonic()
            deadline = self._since + (self._timeout if self.heard else self._patience)
            if now >= deadline:
                raise AttemptFailed(Failure.TIMEOUT, "no answer in time" if self.heard else "no reply")
            wake = max(now, min(until, deadline, now + _GATE_INTERVAL))
            ready = await self._poll(wake - now, writable)
            if (late := monotonic() - wake) > _STALL:
                self._since += late
            if ready or wake >= until:
                return ready

    def moment(self, time: float) -> Moment:
        raise NotImplementedError

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def mute(self) -> None:
        """In place of `close`: the socket stays open and unread until a QUIC server has given up."""
        if self._socket is not None:
            mute(self._socket, idle_timeout(self._timeout) + _IDLE_MARGIN)
            self._socket = None

    async def _poll(self, seconds: float, writable: bool) -> bool:
        loop = asyncio.get_running_loop()
        ready: asyncio.Future[bool] = loop.create_future()
        descriptor = self.socket.fileno()
        (loop.add_writer if writable else loop.add_reader)(descriptor, _settle, ready, True)
        timer = loop.call_later(seconds, _settle, ready, False)
        try:
            return await ready
        finally:
            timer.cancel()
            (loop.remove_writer if writable else loop.remove_reader)(descriptor)

    def _create(self, kind: int) -> None:
        self.check_gate()
        if self._ip.is_unspecified or self._ip.is_multicast:  # the kernel would pick other hosts for these
            raise AttemptFailed(Failure.UNREACHABLE, "the address is not that of one host")
        source = self._gate.source_ips.get(self._ip.version)
        if self._gate.source_ips and not source:
            raise AttemptFailed(Failure.LOCAL_ERROR, lacks_source(self._ip.version))
        try:
            self._socket = self.make_socket(FAMILIES[self._ip.version], kind | socket.SOCK_NONBLOCK)
            if source:
                # Or each connection would keep a port from all other destinations, through its TIME_WAIT.
                self._socket.setsockopt(socket.IPPROTO_IP, _IP_BIND_ADDRESS_NO_PORT, 1)
                self._socket.bind((str(source), 0))
        except OSError as error:
            raise from_os_error(error, local=True) from None

    def _connect(self) -> int:
        code = self.socket.connect_ex((str(self._ip), self._port))
        if code not in (0, errno.EINPROGRESS):
            # Having no route at all, as when our own uplink is down, must not read as a host that is gone.
            local = code not in (errno.ECONNREFUSED, errno.EHOSTUNREACH)
            raise from_os_error(OSError(code, os.strerror(code)), local=local)
        return code

    def _about_to_send(self) -> None:
        self.check_gate()
        self.sent_at = monotonic()
        if self.started is None:
            self.started = self._since = self.sent_at
        self.on_send()

    def _arrived(self, size: int) -> None:
        self.arrived_at = monotonic()
        self.heard = True
        self._allowance -= size
        if self._allowance < 0:
            raise AttemptFailed(Failure.TOO_LARGE, f"more than {MAX_BYTES} bytes")
        self.on_arrival()


# Gets the kind of link that a client needs, UdpLink or TcpLink, and then that kind's arguments.
LinkMaker = Callable[[type[Link], Endpoint, Gate, float, float | None], Link]


def direct(kind: type[Link], endpoint: Endpoint, gate: Gate, timeout: float, patience: float | None) -> Link:
    return kind(endpoint, gate, timeout, patience)


def idle_timeout(timeout: float) -> float:
    """What we tell a QUIC server, and so how long it keeps a connection that we could not close."""
    return max(2 * timeout, 2)


def _settle(future: asyncio.Future[bool], value: bool) -> None:
    if not future.done():
        future.set_result(value)


class UdpLink(Link):
    sent = 0
    received = 0

    def aim_at(self, relay: Endpoint) -> None:
        """Before `open`: sends to a relay that was not known when the link was made."""
        self._ip, self._port, self._cleared = unmapped(relay.ip), relay.port, None

    def wrap(self, datagram: bytes) -> bytes:
        """What goes on the wire for a datagram. The link counts the datagram alone."""
        return datagram

    def unwrap(self, packet: bytes) -> bytes | None:
        """The reverse. None drops the packet."""
        return packet

    def open(self) -> None:
        self._create(socket.SOCK_DGRAM)
        self._connect()

    def send(self, datagram: bytes) -> None:
        self._about_to_send()
        self.socket.send(self.wrap(datagram))
        self.sent += len(datagram) + _UDP_HEADER
        self.packets += 1

    def receive(self) -> bytes | None:
        """The next datagram, if one is waiting."""
        datagram = None
        with suppress(BlockingIOError):
            datagram = self.unwrap(self.socket.recv(65535))
        if datagram is None:
            return None
        self.received += len(datagram) + _UDP_HEADER
        self._arrived(max(len(datagram), 256))  # a flood of tiny ones must reach the cap soon too
        return datagram

    def moment(self, time: float) -> Moment:
        return Moment(time, self.sent, self.received)

    def close(self) -> None:
        if self.started is not None and not self._gate.allows(self._ip):
            self.mute()
        super().close()


class TcpLink(Link):
    async def open(self, fast_open: bool = False) -> None:
        self._create(socket.SOCK_STREAM)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if fast_open:
            self.socket.setsockopt(socket.IPPROTO_TCP, _TCP_FASTOPEN_CONNECT, 1)
        self._about_to_send()
        if self._connect():  # 0 if the kernel has a Fast Open cookie, and keeps the SYN for our first write
            await self.wait(writable=True)
            if code := self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                self.heard = code in (errno.ECONNRESET, errno.EPIPE)  # accepted, then dropped
                raise OSError(code, os.strerror(code))
        self._arrived(0)

    async def send(self, data: bytes) -> None:
        while data:
            self._about_to_send()
            try:
                data = data[self.socket.send(data, socket.MSG_NOSIGNAL) :]
            except BlockingIOError:
                await self.wait(writable=True)

    def send_farewell(self, data: bytes) -> None:
        with suppress(AttemptFailed, Paused, OSError):
            self._about_to_send()
            self.socket.send(data, socket.MSG_NOSIGNAL)

    async def receive(self, until: float = math.inf) -> bytes | None:
        """Some bytes, none at the end of the stream, or None if `until` came first."""
        while await self.wait(until):
            with suppress(BlockingIOError):
                data = self.socket.recv(65536)
                self._arrived(len(data))
                return data
        return None

    def check_gate(self) -> None:
        try:
            super().check_gate()
        except (AttemptFailed, Paused):
            self.abort()
            raise

    def abort(self) -> None:
        """Ends with one RST, which the kernel never repeats."""
        if self._socket is not None:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.close()

    def close(self) -> None:
        if self._socket is not None and self.started is not None:
            # An open connection has yet to send its FIN, and to acknowledge the server's.
            self.packets = self._info()[3] + 2 * self.heard
            self._bound_retransmissions()
        super().close()

    def _about_to_send(self) -> None:
        self._bound_retransmissions()
        super()._about_to_send()

    def _bound_retransmissions(self) -> None:
        """The kernel repeats a SYN, data or a FIN even if we are suspended or gone, and asks no gate."""
        seconds = max(self._gate.seconds_left, _LEAST_RETRANSMITTING)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(1000 * seconds))

    @property
    def rtt(self) -> float | None:
        return self._info()[1] / 1e6 or None

    @property
    def fast_opened(self) -> bool:
        return bool(self._info()[0] & _SYN_DATA)

    def moment(self, time: float) -> Moment:
        # The kernel counts data and segments. Headers follow from the options that were agreed.
        options, _, received, segments_out, segments_in, sent = self._info()
        header = 32 if options & _TIMESTAMPS else 20
        our_syn = 40
        their_syn = max(header, 20 + 4 * bool(options & _SACK)) + 4 + 4 * bool(options & _WINDOW_SCALE)
        return Moment(
            time,
            sent + (our_syn + (segments_out - 1) * header if segments_out else 0),
            received + (their_syn + (segments_in - 1) * header if segments_in else 0),
        )

    def _info(self) -> tuple[int, ...]:
        info = self.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        return _TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0"))


def fast_open_available() -> bool:
    """Whether this kernel lets clients use TCP Fast Open."""
    try:
        with socket.socket() as probe:
            probe.setsockopt(socket.IPPROTO_TCP, _TCP_FASTOPEN_CONNECT, 1)
    except OSError:
        return False
    return True
