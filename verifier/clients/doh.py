"""DNS over HTTPS, on HTTP/2 or HTTP/1.1 (RFC 8484)."""

from typing import Any

import dns.message
import h2.config
import h2.connection
import h2.events
import h2.settings
import h11

from verifier.clients.http import Headers, Response, make_request
from verifier.clients.stream import StreamClient
from verifier.failures import AttemptFailed
from verifier.messages import Askable
from verifier.record import Failure

_CLOSED = "the server closed the connection without an answer"
_USUAL_STREAMS = 100  # RFC 9113 section 6.5.2 advises servers to allow no fewer
_LONGEST_BODY = 8192


class _Http1:
    def __init__(self) -> None:
        self.responses: dict[int, Response] = {}
        self.stream = 0  # of the last request
        self._http = h11.Connection(h11.CLIENT)

    @property
    def has_room(self) -> bool:
        return self._http.our_state is h11.IDLE or self._between_requests

    @property
    def _between_requests(self) -> bool:
        return self._http.states == {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}

    def request(self, headers: Headers, body: bytes) -> bytes:
        if self._between_requests:
            self._http.start_next_cycle()
        if self._http.our_state is not h11.IDLE:
            raise AttemptFailed(Failure.CLOSED, "the connection takes no further request")
        (_, method), _, (_, host), (_, path), *others = headers
        head = h11.Request(method=method, target=path, headers=[(b"host", host), *others])
        return self._http.send(head) + self._http.send(h11.Data(body)) + self._http.send(h11.EndOfMessage())

    def receive(self, data: bytes) -> None:
        unanswered = self._http.their_state is h11.SEND_RESPONSE and not self._http.trailing_data[0]
        response = self.responses.get(self.stream)
        if response is None or (unanswered and not data):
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

    def due(self) -> bytes:
        return b""

    def goodbye(self) -> bytes:
        return b""


class _Http2:
    def __init__(self) -> None:
        self.responses: dict[int, Response] = {}
        self.stream = 0  # of the last request
        self._http = h2.connection.H2Connection(h2.config.H2Configuration(validate_inbound_headers=False))
        self._http.local_settings = h2.settings.Settings(
            initial_values={
                h2.settings.SettingCodes.ENABLE_PUSH: 0,
                h2.settings.SettingCodes.MAX_HEADER_LIST_SIZE: 65536,
            }
        )
        self._http.initiate_connection()  # leaves with the first request: nothing waits for SETTINGS
        self._winding_down = False

    @property
    def has_room(self) -> bool:
        streams = min(self._http.remote_settings.max_concurrent_streams, _USUAL_STREAMS)
        return (
            not self._winding_down
            and self._http.open_outbound_streams < streams
            and self._http.outbound_flow_control_window >= _LONGEST_BODY
        )

    def request(self, headers: Headers, body: bytes) -> bytes:
        self.stream = self._http.get_next_available_stream_id()
        self._http.send_headers(self.stream, headers, end_stream=not body)
        if body:
            self._http.send_data(self.stream, body, end_stream=True)
        return self._http.data_to_send()

    def receive(self, data: bytes) -> None:
        if not data:
            raise AttemptFailed(Failure.CLOSED, _CLOSED)
        for event in self._http.receive_data(data):
            if isinstance(event, h2.events.DataReceived):
                self._http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            if isinstance(event, h2.events.ConnectionTerminated):
                self._wind_down(event)
            elif (response := self.responses.get(getattr(event, "stream_id", 0))) and not response.ended:
                self._handle(event, response)

    def _handle(self, event: h2.events.Event, response: Response) -> None:
        if isinstance(event, h2.events.ResponseReceived):
            response.add_headers(event.headers)
        elif isinstance(event, h2.events.DataReceived):
            response.add_body(event.data)
        elif isinstance(event, h2.events.StreamEnded):
            response.ended = True
        elif isinstance(event, h2.events.StreamReset):
            response.fail(Failure.CLOSED, f"the server reset the stream with {event.error_code!r}")

    def _wind_down(self, event: h2.events.ConnectionTerminated) -> None:
        self._winding_down = True
        for stream, response in self.responses.items():
            if not response.ended and (event.error_code or (event.last_stream_id or 0) < stream):
                response.fail(Failure.CLOSED, f"the server sent GOAWAY with {event.error_code!r}")
        if not all(response.ended for response in self.responses.values()):
            # A server that is winding down still answers, but h2 would refuse any further frame.
            self._http.state_machine.state = h2.connection.ConnectionState.CLIENT_OPEN

    def due(self) -> bytes:
        return self._http.data_to_send()

    def goodbye(self) -> bytes:
        self._http.close_connection()
        return self._http.data_to_send()


class DohClient(StreamClient):
    usual_alpns = ("h2", "http/1.1")
    _http: _Http1 | _Http2
    _unread = b""

    @property
    def has_room(self) -> bool:
        return self._http.has_room

    async def _connect(self) -> None:
        await super()._connect()
        self._http, self.http_version = (_Http2(), "2") if self.alpn == "h2" else (_Http1(), "1.1")

    def _encode(self, query: Askable[Any]) -> bytes:
        data = self._http.request(*make_request(query, self))
        self._http.responses[self._http.stream] = Response(query)
        return data

    async def _response(self, query: Askable[Any]) -> dns.message.Message:
        response = self._http.responses[self._http.stream]
        while not response.ended:
            data, self._unread = self._unread or await self._read() or b"", b""
            self._http.receive(data)
            if not response.ended:
                await self.link.send(self._seal(self._http.due()))
        outcome: dns.message.Message | AttemptFailed = self._http.responses.pop(self._http.stream).outcome()
        if isinstance(outcome, AttemptFailed):
            raise outcome
        return outcome

    def _submit(self, query: Askable[Any]) -> int:
        self._queued.append(self._encode(query))
        self._at_rest = False
        return self._http.stream

    def _sort(self, data: bytes) -> None:
        responses = self._http.responses
        self._http.receive(data)
        self._queued.append(self._http.due())
        ended = [stream for stream, response in responses.items() if response.ended]
        self.finished += [(stream, responses.pop(stream).outcome()) for stream in ended]
        self._at_rest = not responses

    def _keep(self, data: bytes) -> None:
        self._unread += data

    def _say_goodbye(self) -> None:
        try:
            if self.established and self._queries:
                self.link.send_farewell(self._seal(self._http.goodbye()))
        finally:
            super()._say_goodbye()
