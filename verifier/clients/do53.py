"""Plain DNS over UDP and over TCP."""

import math
from time import monotonic

import dns.message

from verifier.clients.base import Client, Exchange
from verifier.clients.link import UdpLink
from verifier.clients.stream import StreamClient
from verifier.failures import AttemptFailed
from verifier.messages import Query, prefixed, read_response
from verifier.record import Failure, Stage

_MAX_BAD_MESSAGES = 3  # what follows them is only counted
_AFTER_BAD_MESSAGE = 0.25  # seconds of quiet after which no good one is expected


class UdpClient(Client[UdpLink]):
    link_type = UdpLink
    encrypted = False
    plain_dns = True

    @property
    def stage(self) -> Stage:
        return Stage.QUERY if self.link.heard else Stage.CONNECT

    async def _connect(self) -> None:
        self.link.open()

    async def _exchange(self, query: Query) -> Exchange:
        before = self.link.moment(0)
        self.link.send(query.wire)
        written = self.link.moment(self.link.sent_at)
        response = read_response(query, await self._reply_to(query))
        answered = self.link.moment(self.link.arrived_at)
        return Exchange(response, before._replace(time=written.time), written, answered)

    async def _reply_to(self, query: Query) -> bytes:
        stray = None
        while True:
            try:
                await self.link.wait()
            except AttemptFailed as error:
                # After an earlier query, a stray is likely a duplicate and proves nothing.
                if stray is None or error.failure is not Failure.TIMEOUT or self._queries > 1:
                    raise
                return stray
            if (datagram := self.link.receive()) is not None:
                if datagram[:2] == query.wire[:2]:
                    return datagram
                stray = datagram


class TcpClient(StreamClient):
    encrypted = False
    plain_dns = True
    _unread = b""

    @property
    def _keepalive(self) -> bool:
        return self.options.keepalive

    def _encode(self, query: Query) -> bytes:
        return prefixed(query.wire)

    async def _response(self, query: Query) -> dns.message.Message:
        rejected: list[AttemptFailed] = []
        while True:
            while len(rejected) < _MAX_BAD_MESSAGES and (wire := self._next_message()) is not None:
                try:
                    return read_response(query, wire)
                except AttemptFailed as error:
                    rejected.append(error)
            data = await self._read(monotonic() + _AFTER_BAD_MESSAGE if rejected else math.inf)
            if not data:
                raise rejected[0] if rejected else self._cut_short()
            self._unread += data

    def _next_message(self) -> bytes | None:
        if len(self._unread) < (end := 2 + int.from_bytes(self._unread[:2])):
            return None
        wire, self._unread = self._unread[2:end], self._unread[end:]
        return wire

    def _keep(self, data: bytes) -> None:
        self._unread += data

    def _cut_short(self) -> AttemptFailed:
        if self._unread:
            return AttemptFailed(Failure.BAD_RESPONSE, "the stream ended inside a message")
        return AttemptFailed(Failure.CLOSED, "the server closed the connection without an answer")
