"""Serves the protocols that run over TCP: Do53, DoT, and DoH in HTTP/2 and HTTP/1.1."""

import asyncio
import socket
import ssl
import struct
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import cast

import h2.config
import h2.connection
import h2.errors
import h2.events
import h2.exceptions
import h11

from doqscan.lab.certificates import key_and_certificate_pem
from doqscan.lab.hosts import IDLE_SECONDS, Certificate, Host
from doqscan.lab.servers import answers, web
from doqscan.lab.servers.delivery import Delivery


def tls_context(host: Host, *alpns: str) -> ssl.SSLContext:
    return _context(host.certificate, alpns, host.tls12, host.only_p256, host.asks_for_certificate)


@cache
def _context(
    certificate: Certificate, alpns: tuple[str, ...], tls12: bool, only_p256: bool, asks_for_certificate: bool
) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(alpns)
    # `ssl` reads keys from files only.
    with tempfile.TemporaryFile(buffering=0) as file:
        file.write(key_and_certificate_pem(certificate))
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
    if tls12:
        context.maximum_version = ssl.TLSVersion.TLSv1_2
    if only_p256:
        context.set_ecdh_curve("prime256v1")
    if asks_for_certificate:
        context.verify_mode = ssl.CERT_OPTIONAL
    return context


class _Connection(asyncio.Protocol):
    """A TCP connection that ends when its client falls silent."""

    transport: asyncio.Transport

    def __init__(self, host: Host) -> None:
        self.host = host
        self.delivery = Delivery(host.fault)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._idle = asyncio.get_running_loop().call_later(IDLE_SECONDS, self.transport.abort)

    def connection_lost(self, exc: Exception | None) -> None:
        self._idle.cancel()
        self.delivery.cancel()

    def data_received(self, data: bytes) -> None:
        self._idle.cancel()
        self._idle = asyncio.get_running_loop().call_later(IDLE_SECONDS, self.transport.abort)
        self.receive(data)

    def receive(self, data: bytes) -> None:
        raise NotImplementedError

    def write(self, data: bytes) -> None:
        if data and not self.transport.is_closing():
            self.transport.write(data)

    def reset(self) -> None:
        if not self.transport.is_closing():
            linger = struct.pack("ii", 1, 0)
            self.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
            self.transport.abort()


class DnsConnection(_Connection):
    """Messages that start with their length, with or without TLS."""

    _received = b""

    def receive(self, data: bytes) -> None:
        self._received += data
        while len(self._received) >= (end := 2 + int.from_bytes(self._received[:2])):
            query, self._received = answers.parse(self._received[2:end]), self._received[end:]
            if query is None:
                self.transport.close()
                return
            response = answers.with_length(answers.respond(self.host, query, over_tcp=True))
            self.delivery.send(response, lambda piece, _: self.write(piece), self.reset)


class HttpConnection(_Connection):
    """Speaks the version of HTTP that ALPN chose."""

    _session: Callable[[bytes], None]

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        alpn = transport.get_extra_info("ssl_object").selected_alpn_protocol()
        self._session = (_Http2 if alpn == "h2" else _Http1)(self).receive

    def receive(self, data: bytes) -> None:
        try:
            self._session(data)
        except (h11.ProtocolError, h2.exceptions.ProtocolError):
            self.transport.close()


class _Http1:
    def __init__(self, connection: _Connection) -> None:
        self._connection = connection
        self._http = h11.Connection(h11.SERVER)
        self._request = web.Request({})

    def receive(self, data: bytes) -> None:
        self._http.receive_data(data)
        while True:
            match self._http.next_event():
                case h11.Request(method=method, target=target, headers=headers):
                    authority = dict(headers).get(b"host", b"")
                    pseudo = [(b":method", method), (b":path", target), (b":authority", authority)]
                    self._request = web.Request.of([*pseudo, *headers])
                case h11.Data(data=body):
                    self._request.add(bytes(body))
                case h11.EndOfMessage():
                    response = web.handle(self._connection.host, self._request)
                    write = partial(self._write, response)
                    self._connection.delivery.send(response.body, write, self._connection.reset)
                case _:
                    return

    def _write(self, response: web.Response, piece: bytes, last: bool) -> None:
        events: list[h11.Event] = [h11.Data(piece)] if piece else []
        if self._http.our_state is h11.SEND_RESPONSE:
            events.insert(0, h11.Response(status_code=response.status, headers=response.headers))
        if last:
            events.append(h11.EndOfMessage())
        self._connection.write(b"".join(self._http.send(event) or b"" for event in events))
        if self._http.our_state is h11.DONE:
            self._http.start_next_cycle()
        elif last:
            self._connection.transport.close()


class _Http2:
    def __init__(self, connection: _Connection) -> None:
        self._connection = connection
        self._http = h2.connection.H2Connection(h2.config.H2Configuration(client_side=False))
        self._requests: dict[int, web.Request] = {}
        self._unsent_headers: dict[int, web.Headers] = {}
        self._waiting: dict[int, tuple[bytes, bool]] = {}  # for the client's flow-control window
        self._http.initiate_connection()
        self._flush()

    def receive(self, data: bytes) -> None:
        for event in self._http.receive_data(data):
            match event:
                case h2.events.RequestReceived():
                    self._requests[event.stream_id] = web.Request.of(event.headers)
                case h2.events.DataReceived():
                    self._requests[event.stream_id].add(event.data)
                    self._http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
                case h2.events.StreamEnded():
                    self._answer(event.stream_id)
        self._flush()

    def _answer(self, stream: int) -> None:
        response = web.handle(self._connection.host, self._requests.pop(stream))
        self._unsent_headers[stream] = response.header_block
        reset = partial(self._http.reset_stream, stream, h2.errors.ErrorCodes.INTERNAL_ERROR)
        self._connection.delivery.send(response.body, partial(self._write, stream), reset)

    def _write(self, stream: int, piece: bytes, last: bool) -> None:
        self._waiting[stream] = (self._waiting.get(stream, (b"", False))[0] + piece, last)
        self._flush()

    def _flush(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for stream, (data, last) in waiting.items():
            # The client may have reset the stream or closed the connection meanwhile.
            with suppress(h2.exceptions.ProtocolError):
                self._send(stream, data, last)
        self._connection.write(self._http.data_to_send())

    def _send(self, stream: int, data: bytes, last: bool) -> None:
        if stream in self._unsent_headers:
            self._http.send_headers(stream, self._unsent_headers.pop(stream))
        while True:
            room = min(self._http.local_flow_control_window(stream), self._http.max_outbound_frame_size)
            if len(data) <= room:
                self._http.send_data(stream, data, end_stream=last)
                return
            if room <= 0:
                self._waiting[stream] = (data, last)
                return
            self._http.send_data(stream, data[:room])
            data = data[room:]
