"""DNS over HTTP/3."""

import dns.message
from aioquic.h3 import events as http
from aioquic.h3.connection import ErrorCode, H3Connection
from aioquic.quic import events

from verifier.clients.http import Response, make_request
from verifier.clients.quic import QuicClient
from verifier.messages import Query


class Doh3Client(QuicClient):
    usual_alpns = ("h3",)
    no_error = ErrorCode.H3_NO_ERROR
    _http: H3Connection | None = None

    def _connection(self) -> H3Connection:
        # Made late, since Version Negotiation replaces the QUIC connection.
        if self._http is None:
            self._http, self.http_version = H3Connection(self.engine), "3"
        return self._http

    def _ask(self, stream: int, query: Query) -> None:
        headers, body = make_request(query, self.endpoint, self.session, self.contact)
        self._connection().send_headers(stream, headers, end_stream=not body)
        if body:
            self._connection().send_data(stream, body, end_stream=True)
        self._query, self._response = query, Response()

    def _handle(self, event: events.QuicEvent) -> dns.message.Message | None:
        if not self.established:
            return None
        for part in self._connection().handle_event(event):
            if isinstance(part, http.HeadersReceived | http.DataReceived) and part.stream_id == self._stream:
                if isinstance(part, http.HeadersReceived):
                    self._response.add_headers(part.headers)
                else:
                    self._response.add_body(part.data)
                if part.stream_ended:
                    return self._response.message(self._query)
        return None
