"""A TCP connection, with TLS on top if the transport is encrypted."""

import functools
import math
import socket
import ssl
import threading
from abc import abstractmethod
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import dns.message

from verifier.clients.base import Client, Exchange
from verifier.clients.link import Moment, TcpLink
from verifier.failures import AttemptFailed
from verifier.messages import Query
from verifier.record import Failure

_CONTEXT_LOCK = threading.Lock()
_OP_LEGACY_SERVER_CONNECT = 0x4
_NO_APPLICATION_PROTOCOL = b"\x00\x02\x02\x78"  # the end of that alert's record, in the clear


@functools.cache  # a session can be resumed only by the context that it came from
def _context(max_tls: ssl.TLSVersion, lenient: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # An untrusted certificate or a weak key is something to record, not to refuse.
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    if lenient:
        context.set_ciphers("DEFAULT:@SECLEVEL=0")
        context.options |= _OP_LEGACY_SERVER_CONNECT
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.maximum_version = max_tls
    return context


class StreamClient(Client[TcpLink]):
    link_type = TcpLink
    usual_alpns: ClassVar[tuple[str, ...]] = ()
    connected: Moment | None = None  # when TCP's own handshake ended
    fast_opened = False  # the server took data in our SYN
    _tls: ssl.SSLObject | None = None
    _confirmed = False  # the server has sent application data, so it took our handshake
    _at_rest = False  # nothing of ours is waiting for the server
    _last_read = b""

    @functools.cached_property
    def _queued(self) -> list[bytes]:
        """Messages that are not yet encrypted."""
        return []

    @abstractmethod
    def _encode(self, query: Query) -> bytes: ...

    @abstractmethod
    async def _response(self, query: Query) -> dns.message.Message: ...

    @abstractmethod
    def _sort(self, data: bytes) -> None:
        """Takes what was read while submitted queries wait. No bytes mean that the stream has ended."""

    def close(self) -> None:
        super().close()
        self._tls = None  # an attempt is kept until its address is done, and OpenSSL's buffers are large

    async def _connect(self) -> None:
        if self.encrypted and not self.options.thrifty:
            self._tls = self._prepare_tls()  # before the clock starts
        await self.link.open(self.options.fast_open)
        self.connected = self.link.moment(self.link.arrived_at)
        if self.encrypted:
            self._tls = self._tls or self._prepare_tls()
            await self._shake_hands(self._tls)
        self.established = self.link.moment(self.link.arrived_at)
        self._note_tcp()

    async def _exchange(self, query: Query) -> Exchange:
        self._at_rest = False
        data = self._seal(self._encode(query))
        before = self.link.moment(0)
        await self.link.send(data)
        # The counts of what has arrived must not include a fast answer.
        written = self.link.moment(self.link.sent_at)._replace(received=before.received)
        response = await self._response(query)
        answered = self.link.moment(self.link.arrived_at)
        self._note_tcp()
        self._take_ticket()
        return Exchange(response, before._replace(time=written.time), written, answered)

    async def _send_queued(self) -> None:
        # A TLS record for each: Knot DNS 3.4 answers only the first query of a record.
        data = b"".join(map(self._seal, self._queued))
        self._queued.clear()
        await self.link.send(data)

    async def _collect(self, until: float) -> None:
        if (data := await self._read(until)) is not None:
            self._take_ticket()
            self._sort(data)
            if not self._at_rest:
                # A server that uses Nagle's algorithm, as Hickory does, holds the rest until we acknowledge.
                self.link.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _note_tcp(self) -> None:
        self._at_rest = True
        self.rtt, self.fast_opened = self.link.rtt, self.link.fast_opened

    def _prepare_tls(self) -> ssl.SSLObject:
        context = _context(self.session.max_tls, lenient=self.options.vet is None)
        alpns = self.usual_alpns if self.session.alpns is None else self.session.alpns
        ticket = self.session.ticket if isinstance(self.session.ticket, ssl.SSLSession) else None
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        with _CONTEXT_LOCK:  # a connection copies its context's ALPNs as it is made
            context.set_alpn_protocols(alpns)
            tls = context.wrap_bio(
                self._incoming, self._outgoing, server_hostname=self.session.server_name, session=ticket
            )
        with suppress(ssl.SSLWantReadError):
            tls.do_handshake()  # builds the ClientHello
        return tls

    async def _shake_hands(self, tls: ssl.SSLObject) -> None:
        try:
            while True:
                await self.link.send(self._outgoing.read())
                await self._feed()
                with suppress(ssl.SSLWantReadError):
                    tls.do_handshake()
                    break
            await self.link.send(self._outgoing.read())
        finally:
            self.chain = () if tls.session_reused else _peer_chain(tls)
        self.alpn = tls.selected_alpn_protocol()
        self.tls_version = (tls.version() or "").removeprefix("TLSv")
        self.resumed = bool(tls.session_reused)
        self.session = replace(self.session, ticket=None)
        self._vet()

    async def _feed(self, until: float = math.inf) -> bool:
        data = await self.link.receive(until)
        if data:
            self._last_read = data
            self._incoming.write(data)
        elif data is not None:
            self._incoming.write_eof()
        return data is not None

    def _seal(self, data: bytes) -> bytes:
        if self._tls is None or not data:
            return data
        self._tls.write(data)
        return self._outgoing.read()

    async def _read(self, until: float = math.inf) -> bytes | None:
        """Some bytes, none at the end of the stream, or None if `until` came first."""
        if self._tls is None:
            return await self.link.receive(until)
        while True:
            try:
                data = self._tls.read(65536)
            except ssl.SSLWantReadError:
                if not await self._feed(until):
                    return None
            except (ssl.SSLZeroReturnError, ssl.SSLEOFError):
                return b""
            else:
                self._confirmed = True
                return data

    def _take_ticket(self) -> bool:
        if self._tls is not None and self.session.ticket is None:
            ticket = self._tls.session
            if ticket and (ticket.has_ticket or (self.tls_version == "1.2" and ticket.id)):
                self.session = replace(self.session, ticket=ticket)
        return self.session.ticket is not None

    async def _wait_for_ticket(self, until: float) -> bool:
        while self._tls and self.tls_version == "1.3" and not self._take_ticket():
            if not await self._feed(until):
                break
            with suppress(ssl.SSLWantReadError):
                if not (data := self._tls.read(65536)):
                    break
                self._keep(data)
        return self._take_ticket()

    @abstractmethod
    def _keep(self, data: bytes) -> None:
        """Takes application data that arrived while no query was waiting."""

    def _say_goodbye(self) -> None:
        if self._tls and self.established:
            with suppress(ssl.SSLError):  # without close_notify, OpenSSL would spoil the ticket
                self._tls.unwrap()
            self.link.send_farewell(self._outgoing.read())
        if self._at_rest:
            self.link.check_gate()  # which aborts if it must
        else:
            self.link.abort()

    def _name_failure(self, error: Exception) -> AttemptFailed:
        if not isinstance(error, ssl.SSLError):
            return super()._name_failure(error)
        if isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError | ssl.SSLSyscallError):
            return AttemptFailed(Failure.CLOSED, "the server closed the connection")
        reason = getattr(error, "reason", None) or "TLS_ERROR"
        if "_ALERT_" in reason and not self._confirmed:
            self.established = None  # in TLS 1.3 a server rejects a handshake after we think it done
        # Python 3.11 has no name for this alert.
        if reason.endswith("NO_APPLICATION_PROTOCOL") or self._last_read.endswith(_NO_APPLICATION_PROTOCOL):
            return AttemptFailed(Failure.NO_COMMON_ALPN, "the server accepts none of our ALPNs")
        return AttemptFailed(Failure.TLS_ERROR, reason.lower().replace("_", " "))


def _peer_chain(tls: Any) -> tuple[bytes, ...]:
    # SSLObject has this method only from Python 3.13 on.
    chain = tls._sslobj.get_unverified_chain() or ()
    return tuple(ssl.PEM_cert_to_DER_cert(certificate.public_bytes()) for certificate in chain)
