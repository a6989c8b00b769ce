"""Accepts QUIC connections on one port of a host, and runs their timers."""

import asyncio
import hmac
import os
from typing import Any, cast

from aioquic._buffer import Buffer
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.packet import QuicHeader, QuicPacketType, pull_quic_header
from aioquic.tls import SessionTicket

from doqscan.lab import certificates
from doqscan.lab.hosts import IDLE_SECONDS, Host
from doqscan.lab.nonconforming import Quirk
from doqscan.lab.servers.handshake import ServerConnection
from doqscan.lab.servers.negotiation import SMALLEST_INITIAL, negotiate, version_of
from doqscan.lab.servers.streams import DoqStreams, Http3Streams, Streams
from verifier.clients.drafts import encode_retry

ID_BYTES = 8
TAG_BYTES = 16
MAX_TICKETS = 4096


class QuicListener(asyncio.DatagramProtocol):
    transport: asyncio.DatagramTransport

    def __init__(self, host: Host, port: int, alpns: tuple[str, ...]) -> None:
        self.host = host
        self.sessions: dict[bytes, _Session] = {}
        self.accepting = True
        self._port = port
        self._secret = os.urandom(16)
        self._seen: set[str] = set()
        self._tickets: dict[bytes, SessionTicket] = {}
        self._configuration = QuicConfiguration(
            is_client=False,
            alpn_protocols=list(alpns),
            supported_versions=list(host.versions),
            connection_id_length=ID_BYTES,
            idle_timeout=IDLE_SECONDS,
            certificate=certificates.issue(host.certificate),
            private_key=certificates.private_key(host.certificate),
        )

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.DatagramTransport, transport)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        if version_of(data) not in (None, *self.host.versions):
            if reply := negotiate(self.host, data):
                self.transport.sendto(reply, addr)
            return
        try:
            header = pull_quic_header(Buffer(data=data), host_cid_length=ID_BYTES)
        except ValueError:
            return
        session = self.sessions.get(header.destination_cid)
        if session is None and header.packet_type is QuicPacketType.INITIAL and len(data) >= SMALLEST_INITIAL:
            session = self._accept(header, addr)
        if session is not None:
            session.receive(data, addr)

    def _accept(self, header: QuicHeader, addr: Any) -> "_Session | None":
        # A token from Retry carries the client's first connection ID. One from NEW_TOKEN carries nothing.
        first_id = header.token[TAG_BYTES:]
        validated = header.token == self._token(addr, first_id)
        if not self.accepting or (header.token and self.host.quirk == Quirk.DROPS_TOKENS):
            return None
        stranger = addr[0] not in self._seen
        self._seen.add(addr[0])
        if not validated and (self.host.retry or (self.host.retry_once and stranger)):
            self._retry(header, addr)
            return None
        retried = validated and bool(first_id)
        connection = ServerConnection(
            self.host,
            self._port,
            validated or self.host.quirk == Quirk.AMPLIFIES,
            self._token(addr, b"") if self.host.new_token else b"",
            configuration=self._configuration,
            original_destination_connection_id=first_id if retried else header.destination_cid,
            retry_source_connection_id=header.destination_cid if retried else None,
            session_ticket_fetcher=self._tickets.get,
            session_ticket_handler=self._remember if self.host.resumption else None,
        )
        return _Session(self, connection, header.destination_cid)

    def _token(self, addr: Any, content: bytes) -> bytes:
        return hmac.digest(self._secret, f"{addr[0]} ".encode() + content, "sha256")[:TAG_BYTES] + content

    def _retry(self, header: QuicHeader, addr: Any) -> None:
        assert header.version is not None
        packet = encode_retry(
            version=header.version,
            source_cid=os.urandom(ID_BYTES),
            destination_cid=header.source_cid,
            original_destination_cid=header.destination_cid,
            token=self._token(addr, header.destination_cid),
        )
        self.transport.sendto(packet, addr)

    def _remember(self, ticket: SessionTicket) -> None:
        self._tickets[ticket.ticket] = ticket
        if len(self._tickets) > MAX_TICKETS:
            del self._tickets[next(iter(self._tickets))]


class _Session:
    def __init__(self, listener: QuicListener, quic: ServerConnection, first_id: bytes) -> None:
        self._listener = listener
        self._quic = quic
        self._loop = asyncio.get_running_loop()
        self._ids: list[bytes] = []
        self._streams: Streams | None = None
        self._completed = False
        self._timer: asyncio.TimerHandle | None = None
        for connection_id in (first_id, *quic.connection_ids):
            self._answer_to(connection_id)

    def receive(self, data: bytes, addr: Any) -> None:
        self._quic.receive_datagram(data, addr, self._loop.time())
        self._advance()

    def _answer_to(self, connection_id: bytes) -> None:
        self._ids.append(connection_id)
        self._listener.sessions[connection_id] = self

    def _expire(self, due: float) -> None:
        # The loop may call a little early, and aioquic would then ask for the same time again.
        self._quic.handle_timer(max(due, self._loop.time()))
        self._advance()

    def _advance(self) -> None:
        while event := self._quic.next_event():
            self._handle(event)
        self._transmit()

    def _handle(self, event: events.QuicEvent) -> None:
        host = self._listener.host
        match event:
            case events.ProtocolNegotiated(alpn_protocol="h3"):
                self._streams = Http3Streams(host, self._quic, self._transmit)
            case events.ProtocolNegotiated(alpn_protocol=str(alpn)):
                self._streams = DoqStreams(
                    host.facing(self._quic.server_name), self._quic, self._transmit, alpn
                )
            case events.HandshakeCompleted():
                self._completed = True
                for connection_id in self._quic.connection_ids:
                    self._answer_to(connection_id)
            case events.ConnectionIdIssued():
                self._answer_to(event.connection_id)
            case events.ConnectionTerminated():
                self._end()
            case _ if self._streams:
                self._streams.handle(event)

    def _end(self) -> None:
        for connection_id in self._ids:
            self._listener.sessions.pop(connection_id, None)
        if self._streams:
            self._streams.delivery.cancel()
            if self._listener.host.fragile and not self._completed:
                self._listener.accepting = False

    def _transmit(self) -> None:
        for datagram, addr in self._quic.datagrams_to_send(self._loop.time()):
            self._listener.transport.sendto(datagram, addr)
        if self._timer:
            self._timer.cancel()
        if (due := self._quic.get_timer()) is not None:
            self._timer = self._loop.call_at(due, self._expire, due)
