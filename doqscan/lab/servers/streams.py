"""Answers the streams of a QUIC connection, as DoQ or as HTTP/3."""

from collections.abc import Callable
from functools import partial

from aioquic.h3 import events as h3
from aioquic.h3.connection import ErrorCode, H3Connection
from aioquic.quic import events
from aioquic.quic.connection import QuicConnection

from doqscan.lab.hosts import Host
from doqscan.lab.servers import answers, web
from doqscan.lab.servers.delivery import Delivery

# RFC 9250 section 4.3.
DOQ_INTERNAL_ERROR = 1
DOQ_PROTOCOL_ERROR = 2
MAX_QUERY = 65537


class Streams:
    """`transmit` sends whatever was written."""

    def __init__(self, host: Host, quic: QuicConnection, transmit: Callable[[], None]) -> None:
        self.delivery = Delivery(host.fault)
        self._host = host
        self._quic = quic
        self._transmit = transmit

    def handle(self, event: events.QuicEvent) -> None:
        raise NotImplementedError

    def _is_open(self, stream: int) -> bool:
        return not self._quic.is_closing() and self._quic.can_send_stream_data(stream)


class DoqStreams(Streams):
    """As strict as RFC 9250 allows, so that a client's mistake shows."""

    def __init__(self, host: Host, quic: QuicConnection, transmit: Callable[[], None], alpn: str) -> None:
        super().__init__(host, quic, transmit)
        self._prefixed = host.is_prefixed(alpn)
        self._received: dict[int, bytes] = {}

    def handle(self, event: events.QuicEvent) -> None:
        if not isinstance(event, events.StreamDataReceived):
            return
        data = (self._received.pop(event.stream_id, b"") + event.data)[:MAX_QUERY]
        if event.end_stream:
            self._answer(event.stream_id, data)
        else:
            self._received[event.stream_id] = data

    def _answer(self, stream: int, data: bytes) -> None:
        if self._prefixed:
            data = data[2:] if int.from_bytes(data[:2]) == len(data) - 2 else b""
        query = answers.parse(data)
        if query is None or query.id != 0 or answers.asks_for_keepalive(query):
            self._quic.close(DOQ_PROTOCOL_ERROR, reason_phrase="not a DoQ query")
        elif self._is_open(stream):
            response = answers.respond(self._host, query)
            self.delivery.send(
                answers.with_length(response) if self._prefixed else response,
                partial(self._write, stream),
                partial(self._quic.reset_stream, stream, DOQ_INTERNAL_ERROR),
            )

    def _write(self, stream: int, piece: bytes, last: bool) -> None:
        if self._is_open(stream):
            self._quic.send_stream_data(stream, piece, end_stream=last)
            self._transmit()


class Http3Streams(Streams):
    def __init__(self, host: Host, quic: QuicConnection, transmit: Callable[[], None]) -> None:
        super().__init__(host, quic, transmit)
        self._http = H3Connection(quic)
        self._requests: dict[int, web.Request] = {}
        self._unsent_headers: dict[int, web.Headers] = {}

    def handle(self, event: events.QuicEvent) -> None:
        for part in self._http.handle_event(event):
            if isinstance(part, h3.HeadersReceived):
                self._requests.setdefault(part.stream_id, web.Request.of(part.headers))
            elif isinstance(part, h3.DataReceived):
                self._requests[part.stream_id].add(part.data)
            else:
                continue
            if part.stream_ended and self._is_open(part.stream_id):
                self._answer(part.stream_id)

    def _answer(self, stream: int) -> None:
        response = web.handle(self._host, self._requests.pop(stream))
        self._unsent_headers[stream] = response.header_block
        reset = partial(self._quic.reset_stream, stream, ErrorCode.H3_INTERNAL_ERROR)
        self.delivery.send(response.body, partial(self._write, stream), reset)

    def _write(self, stream: int, piece: bytes, last: bool) -> None:
        if self._is_open(stream):
            if stream in self._unsent_headers:
                self._http.send_headers(stream, self._unsent_headers.pop(stream))
            self._http.send_data(stream, piece, end_stream=last)
            self._transmit()
