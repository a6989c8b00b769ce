"""Drives one QUIC connection over a link, for DoQ and DoH3."""

import math
import ssl
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from time import monotonic
from typing import Any, ClassVar

import dns.message
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.logger import QuicLogger
from aioquic.quic.packet import QuicErrorCode
from aioquic.tls import AlertDescription, SessionTicket

from scanner.quic import V1, is_grease, version_name
from verifier.clients.amplification import AmplificationWatch
from verifier.clients.base import Client, Exchange
from verifier.clients.drafts import VERSIONS
from verifier.clients.engine import Engine
from verifier.clients.link import Moment, UdpLink, idle_timeout
from verifier.failures import AttemptFailed
from verifier.messages import Askable, Query
from verifier.record import Failure

_PEER = "server"  # aioquic only compares addresses; the link alone knows the real one
_LONG_HEADER_ID = 6  # where the destination ID starts
_MAX_VERSIONS_TRIED = 3
_MAX_VERSIONS_KEPT = 64
_INITIAL_RTT = 0.25  # the first retransmission comes after twice this
# Knot DNS keeps a table of ten streams, from the oldest whose answer we have not acknowledged. It drops the
# connection, without a word, at data for a stream that is past the table or before it.
_KNOT_WINDOW = 10
_REQUEST_CANCELLED = 3  # RFC 9250 section 4.3
_LAZY_ACK = 0.015  # within the 25 ms that aioquic promises


class Withdrawn(AttemptFailed):
    """The query was lost on its way, and may be submitted again on the same connection."""


class QuicClient(Client[UdpLink]):
    link_type = UdpLink
    usual_alpns: ClassVar[tuple[str, ...]]
    no_error: ClassVar[int]

    engine: Engine
    version = V1
    offered_versions: tuple[int, ...] | None = None  # from Version Negotiation, without grease
    new_token = False
    confirmed = False  # HANDSHAKE_DONE had come before `finish`
    first_packet_lost = False  # our timer ran out before anything was heard, and not for a slow server
    cipher_suite: str | None = None
    key_exchange: str | None = None
    qlog: QuicLogger | None = None  # set before connecting, to learn of every frame
    _worth_closing = False
    _foreign = False  # the last reply did not return our connection ID
    _stream: int | None = None  # that `query` waits for
    _answer: tuple[dns.message.Message, Moment] | None = None

    @abstractmethod
    def _ask(self, stream: int, query: Askable[Any]) -> object:
        """Queues the query on a new stream, and returns what will collect its response."""

    @abstractmethod
    def _handle(self, event: events.QuicEvent) -> None:
        """Takes every event, and calls `_finish` for each stream that has its response or has failed."""

    @property
    def has_room(self) -> bool:
        stream = self.engine.get_next_available_stream_id()
        if self.engine.is_knot and stream - next(iter(self._readers), stream) >= 4 * _KNOT_WINDOW:
            return False
        return stream // 4 < self.engine.stream_limit

    @property
    def amplification_limited(self) -> bool | None:
        if not self.options.watch_amplification:
            return None
        return self._amplification.limited and not self.engine.retried

    @property
    def first_reply_stateless(self) -> bool:
        return bool(self.engine.retried or self.engine.offered_versions or self.offered_versions)

    def submit(self, query: Askable[Any]) -> int:
        if self.engine.is_knot:
            self.engine.repeat_acknowledgement(monotonic())
        return super().submit(query)

    def close(self) -> None:
        super().close()
        if hasattr(self, "engine"):
            self.engine.release()

    async def _connect(self) -> None:
        self.link.open()
        self._carried, self.session = self.session, replace(self.session, ticket=None, token=b"")
        self._tried: list[int] = []
        self._late: list[int] = []  # the sizes of the datagrams that came after that timer
        self._readers: dict[int, Any] = {}  # by stream
        self._begin(self._carried.quic_version or V1)
        if not self.engine.can_send_early:
            await self._run(lambda: self.established is not None)

    async def _exchange(self, query: Query) -> Exchange:
        self._check_alive()
        self._stream, self._answer = self._submit(query), None
        before = self.link.moment(0)
        written = self.link.moment(self._flush())
        try:
            await self._run(lambda: self._answer is not None, flushed=True)
        finally:
            self._stream = None
            self._readers.clear()
        assert self._answer is not None
        self.rtt = self.engine.rtt
        response, answered = self._answer
        return Exchange(response, before._replace(time=written.time), written, answered)

    def _submit(self, query: Askable[Any]) -> int:
        stream = self.engine.get_next_available_stream_id()
        self._readers[stream] = self._ask(stream, query)
        self.engine.hurry_acknowledgement()
        return stream

    async def _send_queued(self) -> None:
        self._check_alive()
        self._withdraw_overtaken()
        # With nothing in flight, the acknowledgement can wait to leave with the next query.
        self.engine.acknowledge_at(self.link.arrived_at + (0 if self._readers else _LAZY_ACK))
        self._flush()

    async def _collect(self, until: float) -> None:
        if await self._wait(min(self.engine.get_timer() or math.inf, until)):
            self._receive(lambda: False)
        else:
            self.engine.handle_timer(monotonic())
        self._withdraw_overtaken()

    def _withdraw_overtaken(self) -> None:
        """Gives up each lost query that a later one has passed, since Knot's table has moved on."""
        if self.engine.is_knot and self.engine.confirmed:
            latest = self.engine.get_next_available_stream_id() - 4
            for stream in [each for each in self._readers if each < latest and self.engine.is_lost(each)]:
                self.engine.reset_stream(stream, _REQUEST_CANCELLED)
                self.engine.stop_stream(stream, _REQUEST_CANCELLED)
                self._finish(stream, Withdrawn(Failure.TIMEOUT, "the query was lost"))

    async def _wait_for_ticket(self, until: float) -> bool:
        # A token comes with HANDSHAKE_DONE, which may follow the ticket.
        await self._run(lambda: self.session.ticket is not None and self.engine.confirmed, until)
        return self.session.ticket is not None

    async def _finish_handshake(self, until: float) -> None:
        self.confirmed = bool(self.tls_version) and self.engine.confirmed
        # Our last handshake packet may be lost, or be waiting for a query.
        if self._worth_closing and not self.engine.ending and (self.tls_version or not self._failed):
            await self._run(lambda: self.engine.confirmed, until)

    def _say_goodbye(self) -> None:
        if self._worth_closing:
            self._worth_closing = False
            self.engine.close(self.no_error)
            self._flush()

    def _begin(self, version: int) -> None:
        carried = self._carried if not self._tried else self._carried.cold()
        ticket = carried.ticket if isinstance(carried.ticket, SessionTicket) else None
        if ticket and not self.options.zero_rtt:
            ticket = replace(ticket, max_early_data_size=None)
        timeout = self.options.timeout
        configuration = QuicConfiguration(
            alpn_protocols=list(carried.alpns or self.usual_alpns),
            idle_timeout=idle_timeout(timeout),
            initial_rtt=min(_INITIAL_RTT, (self.options.patience or timeout) / 8),
            migrate_to_preferred_address=False,
            quic_logger=self.qlog,
            server_name=carried.server_name,
            session_ticket=ticket,
            supported_versions=[version],
            token=carried.token,
            verify_mode=ssl.CERT_NONE,
        )
        self.engine = Engine(
            configuration=configuration,
            session_ticket_handler=self._keep_ticket if self.options.tickets else None,
            token_handler=self._keep_token,
        )
        self.engine.key_group = carried.key_group
        self.engine.connect(_PEER, monotonic())
        self.version = version
        self._tried.append(version)
        self._amplification = AmplificationWatch()

    def _keep_ticket(self, ticket: SessionTicket) -> None:
        self.session = replace(self.session, ticket=ticket)

    def _keep_token(self, token: bytes) -> None:
        self.new_token = True
        if len(token) <= 512:  # a longer one leaves an Initial too little room
            self.session = replace(self.session, token=token)

    async def _run(self, done: Callable[[], bool], until: float = math.inf, flushed: bool = False) -> None:
        while not done():
            self._check_alive()
            if not self.established and await self._rest_of_flight_arrives():
                self._receive(done)
                flushed = False
                continue
            if not flushed:
                self._flush()
            flushed = False
            if await self._wait(min(self.engine.get_timer() or math.inf, until)):
                self._receive(done)
            elif monotonic() >= until:
                return
            else:
                self.first_packet_lost |= not self.link.heard
                self.engine.handle_timer(monotonic())

    async def _rest_of_flight_arrives(self) -> bool:
        # An acknowledgement lifts the amplification limit. Sent too soon, it hides whether that was reached.
        hold = self.options.watch_amplification and self._amplification.hold
        if not hold or self.engine.retried or self.engine.tls.hello_retry_requested:
            return False
        return await self._wait(monotonic() + hold)

    async def _wait(self, until: float) -> bool:
        try:
            return await self.link.wait(until)
        except AttemptFailed as error:
            if error.failure is Failure.TIMEOUT and self.link.heard and not self.engine.has_peer:
                raise self._why_no_peer(error) from None
            raise

    def _why_no_peer(self, timeout: AttemptFailed) -> AttemptFailed:
        if self.version in (self.offered_versions or ()) and self.engine.offered_versions is not None:
            return AttemptFailed(Failure.NO_COMMON_VERSION, "the server rejects a version that it offers")
        if self._foreign:
            return AttemptFailed(Failure.BAD_RESPONSE, "the replies are not QUIC")
        return timeout

    def _flush(self) -> float:
        """Sends what is due, and returns when the first of it left."""
        times = []
        for datagram, _ in self.engine.datagrams_to_send(monotonic()):
            self.link.send(datagram)
            times.append(self.link.sent_at)
            if not self.established:
                self._amplification.sent(len(datagram))
                self._worth_closing = not is_grease(self.version)
        return times[0] if times else monotonic()

    def _receive(self, done: Callable[[], bool]) -> None:
        while not done() and not self.engine.ending and (datagram := self.link.receive()) is not None:
            if not self.established:
                self._amplification.received(len(datagram))
                self._foreign = not datagram.startswith(self.engine.host_cid, _LONG_HEADER_ID)
            try:
                self.engine.receive_datagram(datagram, _PEER, self.link.arrived_at)
            finally:
                self.chain = self.engine.chain
            if self.first_packet_lost and not self.established:
                self._weigh_late(datagram)
            if self.engine.offered_versions is not None and not self.engine.has_peer:
                self._renegotiate(self.engine.offered_versions)
            while event := self.engine.next_event():
                self._dispatch(event)

    def _weigh_late(self, datagram: bytes) -> None:
        """A slow server acknowledges our first packet alone. If it keeps no state, it answers every copy."""
        if not self._late:
            self._copies = self.link.packets
        self._late.append(len(datagram))
        if self.first_reply_stateless:
            self.first_packet_lost = self._late.count(self._late[0]) < self._copies
        elif len(self._late) == 1 and self.engine.has_peer:
            self.first_packet_lost = self.engine.last_initial_acknowledged > 0

    def _dispatch(self, event: events.QuicEvent) -> None:
        if isinstance(event, events.HandshakeCompleted):
            self._complete(event)
        elif isinstance(event, events.StreamReset) and event.stream_id in self._readers:
            detail = f"the server reset the stream with code {event.error_code}"
            self._finish(event.stream_id, AttemptFailed(Failure.CLOSED, detail))
        else:
            self._handle(event)

    def _finish(self, stream: int, outcome: Any) -> None:
        del self._readers[stream]
        if stream != self._stream:
            self.finished.append((stream, outcome))
        elif isinstance(outcome, AttemptFailed):
            raise outcome
        else:
            self._answer = outcome, self.link.moment(self.link.arrived_at)

    def _complete(self, event: events.HandshakeCompleted) -> None:
        self.alpn, self.tls_version = event.alpn_protocol, "1.3"
        self.resumed, self.zero_rtt = event.session_resumed, event.early_data_accepted
        self.cipher_suite, self.key_exchange = self.engine.algorithms
        self.rtt = self.engine.rtt
        try:
            self._vet()
        except AttemptFailed:
            # The handshake is finished even so, but no query may leave under keys that an impostor holds.
            while self._readers:
                self.engine.reset_stream(self._readers.popitem()[0], _REQUEST_CANCELLED)
            self._flush()
            raise
        self.session = replace(
            self.session,
            quic_version=self.version,
            alpns=(self.alpn,) if self.alpn else None,
            key_group=self.engine.agreed_group,
        )
        if self._readers and not self.zero_rtt:
            self.engine.resend_early_data(monotonic())
        self.established = self.link.moment(self.link.arrived_at)
        if self._readers or not self.options.thrifty:
            self._flush()
            self.established = self.link.moment(self.link.arrived_at)

    def _renegotiate(self, offered: list[int]) -> None:
        self.offered_versions = tuple(dict.fromkeys(v for v in offered if not is_grease(v)))
        self.offered_versions = self.offered_versions[:_MAX_VERSIONS_KEPT]
        if self.version in offered and not is_grease(self.version):
            return  # RFC 9000 section 6.2: such a packet is to be ignored
        self._worth_closing = False  # a server that negotiates has kept nothing
        untried = [version for version in VERSIONS if version in offered and version not in self._tried]
        may_go_on = self.options.follow_versions and len(self._tried) < _MAX_VERSIONS_TRIED
        if not untried or not may_go_on or self._readers:
            names = ", ".join(map(version_name, self.offered_versions)) or "no version"
            looping = ", and rejects what it offered before" if len(self._tried) > 1 else ""
            raise AttemptFailed(Failure.NO_COMMON_VERSION, f"the server offers {names}{looping}")
        self._begin(untried[0])

    def _check_alive(self) -> None:
        if (ending := self.engine.ending) is None:
            return
        error = _explain(ending, self.engine.closed_by_peer)
        if error.failure in (Failure.TLS_ERROR, Failure.NO_COMMON_ALPN) and not self.engine.confirmed:
            self.established = None  # in TLS 1.3 a server rejects a handshake after we think it done
        raise error


def _explain(ending: events.ConnectionTerminated, by_peer: bool) -> AttemptFailed:
    code, of_transport = ending.error_code, ending.frame_type is not None
    reason = f": {ending.reason_phrase}" if ending.reason_phrase else ""
    if of_transport and 0 <= (alert := code - QuicErrorCode.CRYPTO_ERROR) <= 255:
        if alert == AlertDescription.no_application_protocol:
            return AttemptFailed(Failure.NO_COMMON_ALPN, "the server accepts none of our ALPNs")
        name = next((known.name for known in AlertDescription if known == alert), alert)
        return AttemptFailed(Failure.TLS_ERROR, f"TLS alert {name}{reason}")
    if by_peer:
        refused = of_transport and code == QuicErrorCode.CONNECTION_REFUSED
        failure = Failure.REFUSED if refused else Failure.CLOSED
        return AttemptFailed(failure, f"the server closed the connection with code {code:#x}{reason}")
    if of_transport and code == QuicErrorCode.INTERNAL_ERROR:  # how aioquic reports the idle timeout
        return AttemptFailed(Failure.TIMEOUT, "the connection fell idle")
    return AttemptFailed(Failure.BAD_RESPONSE, f"the server broke the protocol{reason}")
