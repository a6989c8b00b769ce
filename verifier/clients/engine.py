"""aioquic's connection, set up for meeting strangers. It changes its own instance, never aioquic."""

import functools
import logging
from typing import Any

from aioquic import tls
from aioquic._buffer import Buffer
from aioquic.quic.connection import QuicConnectionAdapter, QuicConnectionState
from aioquic.quic.events import ConnectionTerminated
from aioquic.quic.packet import QuicHeader
from aioquic.quic.packet_builder import QuicPacketBuilder

from verifier.certificates.x509 import public_key
from verifier.clients.drafts import DraftConnection

# A post-quantum share takes a second datagram, so it is offered only as the `key_group`.
POST_QUANTUM = tls.Group.X25519MLKEM768
_GROUPS = (tls.Group.X25519, tls.Group.SECP256R1, tls.Group.SECP384R1, tls.Group.SECP521R1, tls.Group.X448)
_MORE_SIGNATURES = (tls.SignatureAlgorithm.ECDSA_SECP521R1_SHA512, tls.SignatureAlgorithm.RSA_PSS_RSAE_SHA512)
_MAX_UNACKNOWLEDGED = 8  # packets with a query each, which fit the smallest congestion window
# A window of two datagrams, the usual least, holds only 14 queries. Loss then strikes eight times as often
# for each byte as with full packets, and 2% keeps the window there.
_LEAST_WINDOW = 6 * 1200
# Streams, and the bytes that we may send on one of ours and on one of its own (conn_new in libknot).
_KNOT_LIMITS = (1024, 102_400, 2**62 - 1)
_BULK = ("tls", "_crypto", "_spaces", "_streams", "_QuicConnection__", "_session_ticket_", "_token_handler")
# aioquic logs each server's faults, in that server's own words.
_SILENT = logging.Logger("silent", logging.CRITICAL + 1)


def _skip(input_buf: Buffer) -> None:
    input_buf.seek(input_buf.capacity)


class _Leaf:
    """Stands in for a certificate, of which the handshake needs only the key."""

    def __init__(self, der: bytes) -> None:
        self._der = der

    def public_key(self) -> Any:
        return public_key(self._der)


@functools.lru_cache(maxsize=32)
def _bulky(attributes: tuple[str, ...]) -> list[str]:
    return [name for name in attributes if name.startswith(_BULK)]


class Engine(DraftConnection):
    key_group: int | None = None  # the one group that gets a key share; set before connecting
    chain: tuple[bytes, ...] = ()
    asks_client_certificate = False
    offered_versions: list[int] | None = None  # from a Version Negotiation packet
    _last_gap = 0

    @property
    def ending(self) -> ConnectionTerminated | None:
        """Known at once, where aioquic's event comes only after the draining period."""
        return self._close_event

    @property
    def closed_by_peer(self) -> bool:
        return self._state is QuicConnectionState.DRAINING

    @property
    def has_peer(self) -> bool:
        """Whether the server has sent a valid packet of this connection."""
        return self._remote_initial_source_connection_id is not None or self.retried

    @property
    def last_initial_acknowledged(self) -> int:
        return self._spaces[tls.Epoch.INITIAL].largest_acked_packet

    @property
    def can_send_early(self) -> bool:
        return self._cryptos[tls.Epoch.ZERO_RTT].send.is_valid()

    @property
    def stream_limit(self) -> int:
        """How many streams the server has allowed so far, those that have ended included."""
        return self._remote_max_streams_bidi

    @property
    def is_knot(self) -> bool:
        """Whether the server grants what Knot DNS does, which never grants more."""
        own, its = self._remote_max_stream_data_bidi_remote, self._remote_max_stream_data_bidi_local
        return (self.stream_limit, own, its) == _KNOT_LIMITS

    @property
    def confirmed(self) -> bool:
        return self._handshake_confirmed

    @property
    def rtt(self) -> float | None:
        return self._loss._rtt_smoothed or None

    @property
    def retried(self) -> bool:
        return self._retry_count > 0

    @property
    def idle_timeout(self) -> float:
        return self._remote_max_idle_timeout or 0.0

    @property
    def compatible_versions(self) -> list[int]:
        """What the server lists in its transport parameters (RFC 9368)."""
        information = self._remote_version_information
        return information.available_versions if information else []

    @property
    def peer_parameters(self) -> bytes | None:
        """The server's transport parameters, as it encoded them."""
        return self._remote_transport_parameters

    @property
    def agreed_group(self) -> int | None:
        return next(iter(self.tls._key_exchanges), None)

    @property
    def algorithms(self) -> tuple[str, str]:
        """The cipher suite and the key exchange of a finished handshake, as IANA spells them."""
        assert self.tls.key_schedule is not None and self.agreed_group is not None
        suite, group = tls.CipherSuite(self.tls.key_schedule.cipher_suite), tls.Group(self.agreed_group)
        return suite.name, group.name if group is POST_QUANTUM else group.name.lower()

    def acknowledge_at(self, time: float) -> None:
        """Moves an acknowledgement that is due. aioquic adds none to a packet that leaves before its time."""
        if (space := self._spaces[tls.Epoch.ONE_RTT]).ack_at is not None:
            space.ack_at = time

    def repeat_acknowledgement(self, now: float) -> None:
        """The next packet acknowledges all that has come, in case the last one that did so is lost."""
        if len((space := self._spaces[tls.Epoch.ONE_RTT]).ack_queue):
            space.ack_at = now

    def is_lost(self, stream: int) -> bool:
        """Whether data that was sent on the stream waits to be sent again."""
        return (
            stream in self._streams and (it := self._streams[stream].sender).next_offset < it.highest_offset
        )

    def datagrams_to_send(self, now: float) -> list[tuple[bytes, Any]]:
        self._loss._cc.congestion_window = max(self._loss.congestion_window, _LEAST_WINDOW)
        return super().datagrams_to_send(now)

    def hurry_acknowledgement(self) -> None:
        """Skips a packet number when many packets wait, since a server acknowledges a gap at once.

        Knot DNS 3.4 loses its delayed acknowledgements while it has a second connection. It goes on
        answering, until our congestion window is full.
        """
        waiting = self._spaces[tls.Epoch.ONE_RTT].ack_eliciting_in_flight
        if min(waiting, self._packet_number - self._last_gap) >= _MAX_UNACKNOWLEDGED:
            self._leave_gap()

    def resend_early_data(self, now: float) -> None:
        """aioquic would leave rejected 0-RTT packets to its loss timer."""
        self._loss.on_first_flight_rejected(now=now)

    def release(self) -> None:
        """Frees all but the facts above. aioquic's many cycles would wait for the garbage collector."""
        self._loss._send_probe, self._loss.spaces = None, []  # type: ignore[assignment]
        for name in _bulky(tuple(vars(self))):
            delattr(self, name)

    def _initialize(self, peer_cid: bytes) -> None:
        self._logger = QuicConnectionAdapter(_SILENT, {"id": ""})
        self._local_active_connection_id_limit = 2
        # A query is a packet or two. Pacing would only add to the times that we measure.
        self._loss._pacer.next_send_time = lambda now: None  # type: ignore[method-assign,assignment,return-value]
        super()._initialize(peer_cid)
        first = self.key_group or _GROUPS[0]
        # aioquic makes shares for the first two groups, and the one for GREASE costs nothing.
        self.tls._supported_groups = [first, tls.Group.GREASE, *(g for g in _GROUPS if g != first)]
        self.tls._signature_algorithms += _MORE_SIGNATURES
        self.tls._set_peer_certificate = self._keep_chain  # type: ignore[method-assign]
        if self._session_ticket_handler is None:  # servers send several, asked for or not
            self.tls._client_handle_new_session_ticket = _skip  # type: ignore[method-assign]

    def _leave_gap(self) -> None:
        if self._handshake_confirmed:
            self._last_gap = self._packet_number = self._packet_number + 1

    def _send_probe(self) -> None:
        self._leave_gap()  # RFC 9002 section 6.2.4
        super()._send_probe()

    def _write_handshake(self, builder: QuicPacketBuilder, epoch: tls.Epoch, now: float) -> None:
        # aioquic would start a packet, to find that it has nothing to put in.
        has_data = not self._crypto_streams[epoch].sender.buffer_is_empty
        if has_data or self._probe_pending or self._spaces[epoch].ack_at is not None:
            super()._write_handshake(builder, epoch, now)

    def _keep_chain(self, certificate: tls.Certificate) -> None:
        # aioquic would refuse a whole chain over one oddly encoded field.
        self.asks_client_certificate = self.tls._certificate_request is not None
        self.chain = tuple(der for der, _ in certificate.certificates)
        self.tls._peer_certificate = _Leaf(self.chain[0])  # type: ignore[assignment]

    def _replenish_connection_ids(self) -> None:
        """We never migrate, so the server needs no spare IDs of ours."""

    def _receive_version_negotiation_packet(self, header: QuicHeader, now: float) -> None:
        # It counts only as the first reply (RFC 9000 section 6.2).
        if not self.has_peer and header.supported_versions:
            self.offered_versions = header.supported_versions
