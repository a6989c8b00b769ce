"""DNS over QUIC (RFC 9250, and its drafts)."""

from dataclasses import replace
from typing import Any, Generic

from aioquic.quic import events

from scanner.quic import DOQ_ALPNS, UNPREFIXED_ALPNS
from verifier.clients.base import Exchange
from verifier.clients.quic import QuicClient
from verifier.failures import AttemptFailed
from verifier.messages import MAX_MESSAGE, Askable, Query, R, prefixed
from verifier.record import Failure, Framing


class StreamReader(Generic[R]):
    """Finds the response on one stream, in either framing and in any number of pieces."""

    def __init__(self, query: Askable[R]) -> None:
        self.framing: Framing | None = None
        # Why a whole message was no good. It is raised when the stream ends, unless that never happens.
        self.rejected: AttemptFailed | None = None
        self._query = query
        self._data = bytearray()
        self._parsed = 0

    def add(self, data: bytes, ended: bool) -> R | None:
        self._data += data
        if len(self._data) > 2 + MAX_MESSAGE:
            raise AttemptFailed(Failure.TOO_LARGE, "the stream is longer than any DNS message")
        if len(self._data) >= 2 and (response := self._parse(ended)) is not None:
            return response
        if not ended:
            return None
        if not self._data:
            raise AttemptFailed(Failure.CLOSED, "the server ended the stream without an answer")
        raise self.rejected or AttemptFailed(Failure.BAD_RESPONSE, "the stream ended inside a message")

    def _parse(self, ended: bool) -> R | None:
        # The message ID is 0 and a length is not, so the first two bytes tell the framing.
        length = int.from_bytes(self._data[:2])
        if length and (self.rejected or len(self._data) < 2 + length):
            return None
        # Without a prefix only parsing shows that a message is whole. Doing so at every byte is quadratic.
        if not length and not ended and self._parsed > 8192:
            return None
        self._parsed += len(self._data)
        try:
            response = self._query.read(bytes(self._data[2 : 2 + length] if length else self._data))
        except AttemptFailed as error:
            if length or ended:
                self.rejected = error
            return None
        self.framing = Framing.PREFIXED if length else Framing.UNPREFIXED
        return response


class DoqClient(QuicClient):
    usual_alpns = DOQ_ALPNS
    no_error = 0
    framing: Framing | None = None  # of the last response; `session.framing` is that of our queries
    _reader: StreamReader[Any] | None = None  # of the last query

    async def _exchange(self, query: Query) -> Exchange:
        try:
            return await super()._exchange(query)
        except AttemptFailed as error:
            if self._reader and self._reader.rejected and error.failure in (Failure.TIMEOUT, Failure.CLOSED):
                raise self._reader.rejected from None
            raise

    def _ask(self, stream: int, query: Askable[Any]) -> StreamReader[Any]:
        if self.session.framing is None:
            alpn = (self.session.alpns or self.usual_alpns)[0]
            framing = Framing.UNPREFIXED if alpn in UNPREFIXED_ALPNS else Framing.PREFIXED
            self.session = replace(self.session, framing=framing)
        data = prefixed(query.wire) if self.session.framing is Framing.PREFIXED else query.wire
        self.engine.send_stream_data(stream, data, end_stream=True)
        self._reader = StreamReader(query)
        return self._reader

    def _handle(self, event: events.QuicEvent) -> None:
        if isinstance(event, events.StreamDataReceived) and (reader := self._readers.get(event.stream_id)):
            try:
                outcome = reader.add(event.data, event.end_stream)
                self.framing = reader.framing
            except AttemptFailed as error:
                outcome = error
            if outcome is not None:
                self._finish(event.stream_id, outcome)
