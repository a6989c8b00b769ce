"""Answers the streams of a QUIC connection, as DoQ or as HTTP/3."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import dns.message
from aioquic.h3 import events as h3
from aioquic.h3.connection import ErrorCode, H3Connection
from aioquic.quic import events
from aioquic.quic.connection import QuicConnection

from doqscan.lab.hosts import Certificate, Host
from doqscan.lab.nonconforming import Quirk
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
    """As strict as RFC 9250 allows, so that a client's mistake shows, unless the host has a quirk."""

    def __init__(self, host: Host, quic: QuicConnection, transmit: Callable[[], None], alpn: str) -> None:
        super().__init__(host, quic, transmit)
        self._prefixed = host.is_prefixed(alpn)
        self._received: dict[int, bytes] = {}
        self._batch = 0  # the queries that came in this turn of the event loop
        self._used = False  # in an earlier turn

    def handle(self, event: events.QuicEvent) -> None:
        if not isinstance(event, events.StreamDataReceived):
            return
        data = (self._received.pop(event.stream_id, b"") + event.data)[:MAX_QUERY]
        if event.end_stream:
            self._answer(event.stream_id, data)
        else:
            self._received[event.stream_id] = data

    def _answer(self, stream: int, data: bytes) -> None:
        quirk, query = self._host.quirk, self._query_in(data)
        reset = partial(self._quic.reset_stream, stream, DOQ_INTERNAL_ERROR)
        if quirk in (Quirk.ONE_AT_A_TIME, Quirk.NO_REUSE):
            self._batch += 1
            asyncio.get_running_loop().call_soon(self._end_batch)
        if query is None:
            if quirk != Quirk.IGNORES_ERRORS:
                self._quic.close(DOQ_PROTOCOL_ERROR, reason_phrase="not a DoQ query")
        elif quirk == Quirk.NO_REUSE and self._used:
            self._quic.close()
        elif quirk == Quirk.ONE_AT_A_TIME and self._batch > 1:
            reset()
        elif self._is_open(stream):
            response = _response(self._host, query)
            framed = (
                answers.with_length(response) if self._prefixed and quirk != Quirk.NO_PREFIX else response
            )
            self.delivery.send(framed, partial(self._write, stream), reset)

    def _end_batch(self) -> None:
        self._batch, self._used = 0, True

    def _query_in(self, data: bytes) -> dns.message.Message | None:
        """None for a protocol error."""
        quirk = self._host.quirk
        if self._prefixed:
            length, data = int.from_bytes(data[:2]), data[2:]
            tolerant = Quirk.TAKES_SHORT if len(data) < length else Quirk.TAKES_SECOND
            data = data[:length] if len(data) == length or quirk == tolerant else b""
        query = answers.parse(data)
        if query is None or (query.id and quirk != Quirk.TAKES_ANY_ID):
            return None
        return None if answers.asks_for_keepalive(query) and quirk != Quirk.TAKES_KEEPALIVE else query

    def _write(self, stream: int, piece: bytes, last: bool) -> None:
        if self._is_open(stream):
            self._quic.send_stream_data(stream, piece, end_stream=last and self._host.quirk != Quirk.NO_FIN)
            self._transmit()


def _response(host: Host, query: dns.message.Message) -> bytes:
    match host.quirk:
        case Quirk.RESPONSE_ID:
            query.id = 0x1234
        case Quirk.NO_PADDING | Quirk.PADS_PACKETS:
            query.use_edns(payload=query.payload)
        case Quirk.DEAD_DDR_PORT:
            host = replace(host, ports=(*host.ports, 8530))
        case Quirk.OTHER_DDR_NAME:
            host = replace(host, certificate=Certificate.of("other.lab.test"))
    wire = answers.respond(host, query)
    if host.quirk == Quirk.TRUNCATES and len(wire) > query.payload:
        return dns.message.from_wire(wire).to_wire(max_size=query.payload, prefer_truncation=True)
    return wire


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
