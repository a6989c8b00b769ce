"""aioquic's connection, set up for meeting strangers. All that we use of its internals is here."""

import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any

from aioquic import tls
from aioquic._buffer import Buffer
from aioquic.quic import connection
from aioquic.quic.connection import QuicConnectionAdapter, QuicConnectionState
from aioquic.quic.events import ConnectionTerminated
from aioquic.quic.packet import QuicHeader
from aioquic.quic.packet_builder import QuicPacketBuilder

from verifier.certificates.x509 import public_key
from verifier.clients.drafts import DraftConnection

# No post-quantum share: the ClientHello must fit one datagram.
_GROUPS = (tls.Group.X25519, tls.Group.SECP256R1, tls.Group.SECP384R1, tls.Group.SECP521R1, tls.Group.X448)
_MORE_SIGNATURES = (tls.SignatureAlgorithm.ECDSA_SECP521R1_SHA512, tls.SignatureAlgorithm.RSA_PSS_RSAE_SHA512)
_MAX_UNACKNOWLEDGED = 8  # packets with a query each, which fit the smallest congestion window
_BULK = ("tls", "_crypto", "_spaces", "_streams", "_QuicConnection__", "_session_ticket_", "_token_handler")
# aioquic logs each server's faults, in that server's own words.
_SILENT = logging.Logger("silent", logging.CRITICAL + 1)


class _Reading:
    """A TLS field after its length, which is `width` bytes long."""

    __slots__ = ("_buffer", "_end", "_length")

    def __init__(self, buffer: Buffer, width: int) -> None:
        self._buffer, self._length = buffer, int.from_bytes(buffer.pull_bytes(width))
        self._end = buffer.tell() + self._length

    def __enter__(self) -> int:
        return self._length

    def __exit__(self, error: object, *_: object) -> None:
        if error is None and self._buffer.tell() != self._end:
            raise tls.AlertDecodeError("extra bytes at the end of a block")


class _Writing:
    """The same, with the length filled in at the end."""

    __slots__ = ("_buffer", "_start", "_width")

    def __init__(self, buffer: Buffer, width: int) -> None:
        self._buffer, self._width, self._start = buffer, width, buffer.tell()

    def __enter__(self) -> None:
        self._buffer.seek(self._start + self._width)

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:
            buffer, end = self._buffer, self._buffer.tell()
            buffer.seek(self._start)
            buffer.push_bytes((end - self._start - self._width).to_bytes(self._width))
            buffer.seek(end)


def _write_extension(buffer: Buffer, kind: int) -> _Writing:
    buffer.push_uint16(kind)
    return _Writing(buffer, 2)


def _skip(input_buf: Buffer) -> None:
    input_buf.seek(input_buf.capacity)


class _LateSchedules:
    """Starts the key schedule of the cipher suite that the server picks, and not of each that we offer."""

    def __init__(self, suites: Sequence[tls.CipherSuite]) -> None:
        self._material: bytes | None = None
        self._transcript = b""

    def extract(self, material: bytes | None = None) -> None:
        self._material = material

    def update_hash(self, data: bytes) -> None:
        self._transcript += data

    def select(self, suite: tls.CipherSuite) -> tls.KeySchedule:
        schedule = tls.KeySchedule(suite)
        schedule.extract(self._material)
        schedule.update_hash(self._transcript)
        return schedule


# These do what aioquic's own do, in less time. Each of its fields is a generator: a hundred in a handshake.
QUICKER: dict[str, Callable[..., Any]] = {
    "pull_block": _Reading,
    "push_block": _Writing,
    "push_extension": _write_extension,
    "pull_opaque": lambda buffer, width: buffer.pull_bytes(int.from_bytes(buffer.pull_bytes(width))),
    "push_opaque": lambda buffer, width, value: buffer.push_bytes(len(value).to_bytes(width) + value),
    "KeyScheduleProxy": _LateSchedules,
}
vars(tls).update(QUICKER)
connection.EPOCHS = functools.cache(connection.EPOCHS)  # a pure function, called 34 times a connection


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
    def can_send_early(self) -> bool:
        return self._cryptos[tls.Epoch.ZERO_RTT].send.is_valid()

    @property
    def stream_limit(self) -> int:
        """How many streams the server has allowed so far, those that have ended included."""
        return self._remote_max_streams_bidi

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

    def acknowledge_at(self, time: float) -> None:
        """Moves an acknowledgement that is due. aioquic adds none to a packet that leaves before its time."""
        if (space := self._spaces[tls.Epoch.ONE_RTT]).ack_at is not None:
            space.ack_at = time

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
