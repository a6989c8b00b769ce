"""Bends aioquic's server connection to a host's description, through internals that have no setting."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

from aioquic import tls
from aioquic._buffer import Buffer
from aioquic.quic.connection import QuicConnectionId, QuicNetworkPath
from aioquic.quic.packet import (
    QuicFrameType,
    QuicPreferredAddress,
    pull_quic_transport_parameters,
    push_quic_transport_parameters,
)
from aioquic.quic.packet_builder import QuicPacketBuilder

from doqscan.lab.hosts import Host
from doqscan.lab.nonconforming import Quirk
from verifier.clients.drafts import DraftConnection

CLASSIC_GROUPS = [tls.Group.X25519, tls.Group.SECP256R1, tls.Group.SECP384R1]


class UnrecognizedName(tls.Alert):
    description = tls.AlertDescription.unrecognized_name


class ServerConnection(DraftConnection):
    """`validated` lifts the amplification limit. `new_token` is handed out after the handshake."""

    server_name: str | None = None  # that the client sent, if the host cares

    def __init__(self, host: Host, port: int, validated: bool, new_token: bytes, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._lab_host = host
        self._lab_validated = validated
        self._lab_token = new_token
        self._lab_preferred = self._prefer(host.preferred_address, port) if host.preferred_address else None
        # Pacing would add a tenth of a round trip to some answers, which are too small to need it.
        self._loss._pacer.next_send_time = lambda now: None  # type: ignore[method-assign,assignment,return-value]

    @property
    def connection_ids(self) -> list[bytes]:
        return [entry.cid for entry in self._host_cids]

    def datagrams_to_send(self, now: float) -> list[tuple[bytes, Any]]:
        # The link's loss is no congestion, and would hold a host to some 90 answers a second at 100 ms.
        self._loss._cc.congestion_window = max(self._loss.congestion_window, 20 * 1200)
        return super().datagrams_to_send(now)

    def _prefer(self, address: str, port: int) -> QuicPreferredAddress:
        # RFC 9000 section 5.1.1: the ID that comes with the preferred address has sequence number 1.
        entry = QuicConnectionId(os.urandom(len(self.host_cid)), 1, os.urandom(16))
        entry.was_issued = entry.was_sent = True
        self._host_cids.append(entry)
        self._host_cid_seq = 2
        return QuicPreferredAddress((address, port), None, entry.cid, entry.stateless_reset_token)

    def _initialize(self, peer_cid: bytes) -> None:
        super()._initialize(peer_cid)
        host = self._lab_host
        groups = [tls.Group.SECP256R1] if host.only_p256 else CLASSIC_GROUPS
        self.tls._supported_groups = [*[tls.Group.X25519MLKEM768] * host.post_quantum, *groups]
        self.tls._request_client_certificate = host.asks_for_certificate
        if not host.zero_rtt:
            self.tls._max_early_data = None
        if host.needs_name or host.nameless:
            handler = partial(self._hear_name, self.tls._server_handle_hello)
            self.tls._server_handle_hello = handler  # type: ignore[method-assign]

    def _hear_name(self, handle_hello: Callable[..., None], hello: Buffer, *outputs: Buffer) -> None:
        start = hello.tell()
        self.server_name = tls.pull_client_hello(hello).server_name
        if self._lab_host.needs_name and not self._lab_host.goes_by(self.server_name):
            raise UnrecognizedName("this server has no certificate for that name")
        hello.seek(start)
        handle_hello(hello, *outputs)

    def _find_network_path(self, addr: Any) -> QuicNetworkPath:
        path = super()._find_network_path(addr)
        if self._lab_validated and not self._network_paths:
            path.is_validated = True
        return path

    def _serialize_transport_parameters(self) -> bytes:
        encoded = super()._serialize_transport_parameters()
        if self._lab_preferred is None:
            return encoded
        parameters = pull_quic_transport_parameters(Buffer(data=encoded))
        parameters.preferred_address = self._lab_preferred
        buffer = Buffer(capacity=2 * len(encoded) + 100)
        push_quic_transport_parameters(buffer, parameters)
        return buffer.data

    def _write_stream_frame(
        self, builder: QuicPacketBuilder, space: Any, stream: Any, max_offset: int
    ) -> int:
        written = super()._write_stream_frame(builder, space, stream, max_offset)
        if (
            written
            and self._lab_host.quirk == Quirk.PADS_PACKETS
            and (room := builder.remaining_flight_space) > 0
        ):
            builder.start_frame(QuicFrameType.PADDING, capacity=room).push_bytes(bytes(room - 1))
        return written

    def _write_handshake_done_frame(self, builder: QuicPacketBuilder) -> None:
        # In one packet with HANDSHAKE_DONE, the token is sent again whenever that is.
        if token := self._lab_token:
            frame = builder.start_frame(QuicFrameType.NEW_TOKEN, capacity=len(token) + 8)
            frame.push_uint_var(len(token))
            frame.push_bytes(token)
        super()._write_handshake_done_frame(builder)
