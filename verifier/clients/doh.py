"""DNS over HTTPS, on HTTP/2 or HTTP/1.1 (RFC 8484)."""

import dns.message
import h2.config
import h2.connection
import h2.events
import h2.settings
import h11

from verifier.clients.http import Headers, Response, make_request
from verifier.clients.stream import StreamClient
from verifier.failures import AttemptFailed
from verifier.messages import Query
from verifier.record import Failure

_CLOSED = "the server closed the connection without an answer"


class _Http1:
    def __init__(self) -> None:
        self._http = h11.Connection(h11.CLIENT)

    def request(self, headers: Headers, body: bytes) -> bytes:
        if self._http.states == {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}:
            self._http.start_next_cycle()
        if self._http.our_state is not h11.IDLE:
            raise AttemptFailed(Failure.CLOSED, "the connection takes no further request")
        (_, method), _, (_, host), (_, path), *others = headers
        head = h11.Request(method=method, target=path, headers=[(b"host", host), *others])
        return self._http.send(head) + self._http.send(h11.Data(body)) + self._http.send(h11.EndOfMessage())

    def receive(self, data: bytes, response: Response) -> bytes:
        if not data and self._http.their_state is h11.SEND_RESPONSE and not self._http.trailing_data[0]:
            raise AttemptFailed(Failure.CLOSED, _CLOSED)
        self._http.receive_data(data)
        while not response.ended and (event := self._http.next_event()) is not h11.NEED_DATA:
            if isinstance(event, h11.Response):
                response.add_headers([*event.headers, (b":status", b"%d" % event.status_code)])
            elif isinstance(event, h11.Data):
                response.add_body(event.data)
            elif isinstance(event, h11.EndOfMessage):
                response.ended = True
            elif not isinstance(event, h11.InformationalResponse):
                raise AttemptFailed(Failure.CLOSED, _CLOSED)
        return b""

    def goodbye(self) -> bytes:
        return b""


class _Http2:
    def __init__(self) -> None:
        self._http = h2.connection.H2Connection(h2.config.H2Configuration(validate_inbound_headers=False))
        self._http.local_settings = h2.settings.Settings(
            initial_values={
                h2.settings.SettingCodes.ENABLE_PUSH: 0,
                h2.settings.SettingCodes.MAX_HEADER_LIST_SIZE: 65536,
            }
        )
        self._http.initiate_connection()  # leaves with the first request: nothing waits for SETTINGS
        self._stream = 0

    def request(self, headers: Headers, body: bytes) -> bytes:
        self._stream = self._http.get_next_available_stream_id()
        self._http.send_headers(self._stream, headers, end_stream=not body)
        if body:
            self._http.send_data(self._stream, body, end_stream=True)
        return self._http.data_to_send()

    def receive(self, data: bytes, response: Response) -> bytes:
        if not data:
            raise AttemptFailed(Failure.CLOSED, _CLOSED)
        for event in self._http.receive_data(data):
            if isinstance(event, h2.events.DataReceived):
                self._http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            if not response.ended and getattr(event, "stream_id", self._stream) == self._stream:
                self._handle(event, response)
        return b"" if response.ended else self._http.data_to_send()

    def _handle(self, event: h2.events.Event, response: Response) -> None:
        if isinstance(event, h2.events.ResponseReceived):
            response.add_headers(event.headers)
        elif isinstance(event, h2.events.DataReceived):
            response.add_body(event.data)
        elif isinstance(event, h2.events.StreamEnded):
            response.ended = True
        elif isinstance(event, h2.events.StreamReset):
            raise AttemptFailed(Failure.CLOSED, f"the server reset the stream with {event.error_code!r}")
        elif isinstance(event, h2.events.ConnectionTerminated):
            if event.error_code or (event.last_stream_id or 0) < self._stream:
                raise AttemptFailed(Failure.CLOSED, f"the server sent GOAWAY with {event.error_code!r}")
            # A server that is winding down still answers, but h2 would refuse any further frame.
            self._http.state_machine.state = h2.connection.ConnectionState.CLIENT_OPEN

    def goodbye(self) -> bytes:
        self._http.close_connection()
        return self._http.data_to_send()


class DohClient(StreamClient):
    usual_alpns = ("h2", "http/1.1")
    _http: _Http1 | _Http2
    _unread = b""

    async def _connect(self) -> None:
        await super()._connect()
        self._http, self.http_version = (_Http2(), "2") if self.alpn == "h2" else (_Http1(), "1.1")

    def _encode(self, query: Query) -> bytes:
        return self._http.request(*make_request(query, self.endpoint, self.session, self.contact))

    async def _response(self, query: Query) -> dns.message.Message:
        response = Response()
        while not response.ended:
            data, self._unread = self._unread or await self._read() or b"", b""
            await self.link.send(self._seal(self._http.receive(data, response)))
        return response.message(query)

    def _keep(self, data: bytes) -> None:
        self._unread += data

    def _say_goodbye(self) -> None:
        try:
            if self.established and self._queries:
                self.link.send_farewell(self._seal(self._http.goodbye()))
        finally:
            super()._say_goodbye()
