"""A DoQ client that keeps what each stream carried, and that can send any bytes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

import dns.message
from aioquic.quic import events
from aioquic.quic.logger import QuicLogger

from verifier.clients.doq import DoqClient, StreamReader
from verifier.failures import AttemptFailed
from verifier.messages import Askable, Query, prefixed
from verifier.record import OUR_FAILURES, Framing


@dataclass(frozen=True)
class _AnyId:
    """Takes a response whatever its ID, so that a wrong ID is one finding and hides no other."""

    query: Askable[Any]

    @property
    def wire(self) -> bytes:
        return self.query.wire

    def read(self, wire: bytes) -> Any:
        return self.query.read(self.wire[:2] + wire[2:])


@dataclass
class Stream:
    """The server's side of one stream."""

    number: int
    data: bytearray = field(default_factory=bytearray)
    ended: bool = False
    reset: int | None = None  # the error code
    response: dns.message.Message | None = None
    reader: StreamReader[dns.message.Message] | None = None  # until the response is whole, or cannot be

    @property
    def over(self) -> bool:
        return self.ended or self.reset is not None


class Witness(DoqClient):
    """The link's cap on bytes bounds what it keeps."""

    trouble: str | None = None  # why `watch` found the connection at an end

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.streams: dict[int, Stream] = {}
        self.qlog = QuicLogger()

    @property
    def first_flight(self) -> tuple[int, int]:
        """The bytes that we sent, and that the server sent before it had reason to trust our address."""
        return self._amplification.first_flight

    def framed(self, wire: bytes) -> bytes:
        return wire if self.session.framing is Framing.UNPREFIXED else prefixed(wire)

    def send(self, data: bytes) -> Stream:
        """Queues the bytes on a new stream, and ends it."""
        number = self.engine.get_next_available_stream_id()
        self.engine.send_stream_data(number, data, end_stream=True)
        return self.streams.setdefault(number, Stream(number))

    def ask(self, query: Query) -> Stream:
        stream = self.send(self.framed(query.wire))
        stream.reader = StreamReader(_AnyId(query))
        return stream

    async def watch(self, done: Callable[[], bool], seconds: float) -> None:
        """Runs the connection until `done`, until it ends, or for this long."""
        self.link.renew()
        try:
            with self._failures():
                await self._run(done, monotonic() + seconds)
        except AttemptFailed as error:
            if error.failure in OUR_FAILURES:
                raise
            self.trouble = error.detail

    async def answered(self, *streams: Stream) -> bool:
        await self.watch(lambda: all(each.reader is None for each in streams), self.options.timeout)
        return all(each.response is not None for each in streams)

    def was_padded(self, stream: Stream) -> bool:
        """Whether a packet with the end of the stream's data had PADDING frames."""
        assert self.qlog is not None
        logged = (event for trace in self.qlog.to_dict()["traces"] for event in trace["events"])
        packets = (event["data"]["frames"] for event in logged if event["name"] == "quic:packet_received")
        return any(
            any(frame["frame_type"] == "padding" for frame in frames)
            for frames in packets
            for frame in frames
            if frame["frame_type"] == "stream"
            and (frame["stream_id"], frame["offset"] + frame["raw"]["length"])
            == (stream.number, len(stream.data))
            and frame["raw"]["length"]
        )

    def _ask(self, stream: int, query: Askable[Any]) -> StreamReader[Any]:
        self.streams[stream] = Stream(stream)
        return super()._ask(stream, _AnyId(query))

    def _dispatch(self, event: events.QuicEvent) -> None:
        if isinstance(event, events.StreamReset) and (stream := self.streams.get(event.stream_id)):
            stream.reset, stream.reader = event.error_code, None
        elif isinstance(event, events.StreamDataReceived) and (stream := self.streams.get(event.stream_id)):
            stream.data += event.data
            stream.ended |= event.end_stream
            try:
                if (
                    stream.reader
                    and (response := stream.reader.add(event.data, event.end_stream)) is not None
                ):
                    stream.response, stream.reader = response, None
            except AttemptFailed:
                stream.reader = None
        super()._dispatch(event)
