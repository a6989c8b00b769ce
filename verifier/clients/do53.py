"""Plain DNS over UDP and over TCP."""

import math
import secrets
from contextlib import suppress
from functools import cached_property
from time import monotonic
from typing import Any

import dns.message

from verifier.clients.base import Client, Exchange
from verifier.clients.link import UdpLink
from verifier.clients.stream import StreamClient
from verifier.failures import AttemptFailed
from verifier.messages import Askable, Query, prefixed, read_response
from verifier.record import Failure, Stage

_MAX_BAD_MESSAGES = 3  # what follows them is only counted
_AFTER_BAD_MESSAGE = 0.25  # seconds of quiet after which no good one is expected


class _Numbered(dict[int, Askable[Any]]):
    """The queries in flight, by their message IDs."""

    def add(self, query: Askable[Any]) -> int:
        while (ident := secrets.randbits(16)) in self:
            pass
        self[ident] = query
        return ident

    def wire(self, ident: int) -> bytes:
        return ident.to_bytes(2) + self[ident].wire[2:]

    def match(self, wire: bytes) -> list[tuple[int, Any]]:
        """A message that answers nothing is ignored: it may be forged, and the true one on its way."""
        ident = int.from_bytes(wire[:2])
        if ident in self:
            with suppress(AttemptFailed):
                response = self[ident].read(wire)
                del self[ident]
                return [(ident, response)]
        return []


class UdpClient(Client[UdpLink]):
    link_type = UdpLink
    encrypted = False
    plain_dns = True

    @cached_property
    def _waiting(self) -> _Numbered:
        return _Numbered()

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

    def _submit(self, query: Askable[Any]) -> int:
        return self._waiting.add(query)

    async def _send_queued(self) -> None:
        # Only sending again repairs a loss, so every query is due until it is answered.
        for ident in self._waiting:
            self.link.send(self._waiting.wire(ident))

    async def _collect(self, until: float) -> None:
        while not self.finished and await self.link.wait(until):
            self.finished += self._waiting.match(self.link.receive() or b"")

    async def _reply_to(self, query: Query) -> bytes:
        stray, first, copies = None, self.link.sent_at, 1
        while True:
            due = first + self.options.timeout * copies / self.options.copies
            try:
                if not await self.link.wait(due if copies < self.options.copies else math.inf):
                    self.link.send(query.wire)
                    copies += 1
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

    @cached_property
    def _waiting(self) -> _Numbered:
        return _Numbered()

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

    def _submit(self, query: Askable[Any]) -> int:
        ident = self._waiting.add(query)
        self._queued.append(prefixed(self._waiting.wire(ident)))
        self._at_rest = False
        return ident

    def _sort(self, data: bytes) -> None:
        if not data:
            raise self._cut_short()
        self._unread += data
        while (wire := self._next_message()) is not None:
            self.finished += self._waiting.match(wire)
        self._at_rest = not self._waiting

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
