"""DNS over HTTP/3."""

from typing import Any

from aioquic.h3 import events as http
from aioquic.h3.connection import ErrorCode, H3Connection
from aioquic.quic import events

from verifier.clients.http import Response, make_request
from verifier.clients.quic import QuicClient
from verifier.failures import AttemptFailed
from verifier.messages import Askable
from verifier.record import Failure


class Doh3Client(QuicClient):
    """Early data may be replayed, so it holds only GET, and a refused one is asked again (RFC 8470)."""

    usual_alpns = ("h3",)
    no_error = ErrorCode.H3_NO_ERROR
    _http: H3Connection | None = None

    async def _connect(self) -> None:
        self._keys: dict[int, int] = {}  # for each open request's stream, the stream of its first try
        self._early: dict[int, Askable[Any]] = {}
        await super()._connect()

    def _connection(self) -> H3Connection:
        # Made late, since Version Negotiation replaces the QUIC connection.
        if self._http is None:
            self._http, self.http_version = H3Connection(self.engine), "3"
        return self._http

    def _ask(self, stream: int, query: Askable[Any]) -> Response:
        if not self.established:
            self._early[stream] = query
        return self._request(stream, stream, query)

    def _request(self, stream: int, key: int, query: Askable[Any]) -> Response:
        headers, body = make_request(query, self, None if self.established else "GET")
        self._connection().send_headers(stream, headers, end_stream=not body)
        if body:
            self._connection().send_data(stream, body, end_stream=True)
        self._keys[stream] = key
        return Response(query)

    def _handle(self, event: events.QuicEvent) -> None:
        if not self.established:
            return
        if isinstance(event, events.StreamReset) and self._keys.get(event.stream_id) in self._readers:
            detail = f"the server reset the stream with code {event.error_code}"
            self._finish(self._keys.pop(event.stream_id), AttemptFailed(Failure.CLOSED, detail))
        for part in self._connection().handle_event(event):
            if isinstance(part, http.HeadersReceived | http.DataReceived) and (
                response := self._readers.get(self._keys.get(part.stream_id, -1))
            ):
                if isinstance(part, http.HeadersReceived):
                    response.add_headers(part.headers)
                else:
                    response.add_body(part.data)
                if part.stream_ended or response.ended:
                    self._end(self._keys.pop(part.stream_id), response.outcome())

    def _end(self, key: int, outcome: Any) -> None:
        query = self._early.pop(key, None)
        # 425 (Too Early), or whatever a server says that takes only the session's own method.
        if query and isinstance(outcome, AttemptFailed):
            self._readers[key] = self._request(self.engine.get_next_available_stream_id(), key, query)
        else:
            self._finish(key, outcome)
