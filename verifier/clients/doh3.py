"""DNS over HTTP/3."""

from typing import Any

from aioquic.h3 import events as http
from aioquic.h3.connection import ErrorCode, H3Connection
from aioquic.quic import events

from verifier.clients.http import Response, make_request
from verifier.clients.quic import QuicClient
from verifier.messages import Askable


class Doh3Client(QuicClient):
    usual_alpns = ("h3",)
    no_error = ErrorCode.H3_NO_ERROR
    _http: H3Connection | None = None

    def _connection(self) -> H3Connection:
        # Made late, since Version Negotiation replaces the QUIC connection.
        if self._http is None:
            self._http, self.http_version = H3Connection(self.engine), "3"
        return self._http

    def _ask(self, stream: int, query: Askable[Any]) -> Response:
        headers, body = make_request(query, self.endpoint, self.session, self.contact)
        self._connection().send_headers(stream, headers, end_stream=not body)
        if body:
            self._connection().send_data(stream, body, end_stream=True)
        return Response(query)

    def _handle(self, event: events.QuicEvent) -> None:
        if not self.established:
            return
        for part in self._connection().handle_event(event):
            if isinstance(part, http.HeadersReceived | http.DataReceived) and (
                response := self._readers.get(part.stream_id)
            ):
                if isinstance(part, http.HeadersReceived):
                    response.add_headers(part.headers)
                else:
                    response.add_body(part.data)
                if part.stream_ended or response.ended:
                    self._finish(part.stream_id, response.outcome())
