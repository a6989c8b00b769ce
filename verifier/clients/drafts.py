"""Teaches aioquic the QUIC drafts 29 to 34, as a client or as a server.

Drafts 33 and 34 are version 1 under another number. Drafts 29 to 32 differ from it in three constants:
the Initial salt, the Retry key and the number of the transport parameters' TLS extension.
"""

from collections.abc import Iterable
from dataclasses import replace

from aioquic import tls
from aioquic.quic import packet
from aioquic.quic.connection import QuicConnection
from aioquic.quic.crypto import INITIAL_CIPHER_SUITE, CryptoPair
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256

from scanner.quic import V1, V2, draft

# In order of preference.
VERSIONS = (V1, V2, *(draft(number) for number in range(34, 28, -1)))

# draft-ietf-quic-tls-29, sections 5.2, 5.8 and 8.2
_OLD_DRAFTS = range(draft(29), draft(33))
_SALT = bytes.fromhex("afbfec289993d24c9e9786f19c6111e04390a899")
_RETRY_KEY = bytes.fromhex("ccce187ed09a09d05728155a6cb96be1")
_RETRY_NONCE = bytes.fromhex("e54930f97f2136f0530a8c1c")
_OLD_PARAMETERS = 0xFFA5
_PARAMETERS = tls.ExtensionType.QUIC_TRANSPORT_PARAMETERS


class DraftConnection(QuicConnection):
    """A QuicConnection whose configuration may list any of VERSIONS."""

    def _initialize(self, peer_cid: bytes) -> None:
        super()._initialize(peer_cid)
        if self._version in _OLD_DRAFTS:
            assert self._version is not None
            pair = self._cryptos_initial[self._version] = self._cryptos[tls.Epoch.INITIAL] = _OldPair()
            pair.setup_initial(peer_cid, self._is_client, self._version)
            self.tls.handshake_extensions = _renumber(
                self.tls.handshake_extensions, _PARAMETERS, _OLD_PARAMETERS
            )

    def _handle_tls_extensions(self, extensions: list[tls.Extension]) -> None:
        if self._version in _OLD_DRAFTS:
            # In place, since a client's session ticket remembers this very list.
            extensions[:] = _renumber(extensions, _OLD_PARAMETERS, _PARAMETERS)
        super()._handle_tls_extensions(extensions)

    def _fetch_session_ticket(self, label: bytes) -> tls.SessionTicket | None:
        # A server compares the parameters in a ticket with its present ones, by the standard number.
        extensions, fetch = self.tls.handshake_extensions, self._session_ticket_fetcher
        assert fetch is not None
        self.tls.handshake_extensions = _renumber(extensions, _OLD_PARAMETERS, _PARAMETERS)
        self._session_ticket_fetcher = lambda label: _renumber_ticket(fetch(label))
        try:
            return super()._fetch_session_ticket(label)
        finally:
            self.tls.handshake_extensions, self._session_ticket_fetcher = extensions, fetch

    def _is_session_ticket_from_other_version(self, ticket: tls.SessionTicket) -> bool:
        # aioquic takes a ticket that names no version for one of version 1. Drafts name none.
        return self._version in (V1, V2) and super()._is_session_ticket_from_other_version(ticket)

    def _receive_retry_packet(self, header: packet.QuicHeader, packet_without_tag: bytes, now: float) -> None:
        if header.version in _OLD_DRAFTS:
            if header.integrity_tag != _old_retry_tag(packet_without_tag, self._peer_cid.cid):
                return
            tag = packet.get_retry_integrity_tag(packet_without_tag, self._peer_cid.cid, V1)
            header = replace(header, integrity_tag=tag)
        super()._receive_retry_packet(header, packet_without_tag, now)


def encode_retry(
    version: int, source_cid: bytes, destination_cid: bytes, original_destination_cid: bytes, token: bytes
) -> bytes:
    """A server's Retry packet, in any of VERSIONS."""
    retry = packet.encode_quic_retry(version, source_cid, destination_cid, original_destination_cid, token)
    if version not in _OLD_DRAFTS:
        return retry
    body = retry[: -packet.RETRY_INTEGRITY_TAG_SIZE]
    return body + _old_retry_tag(body, original_destination_cid)


class _OldPair(CryptoPair):
    def setup_initial(self, cid: bytes, is_client: bool, version: int) -> None:
        initial = tls.hkdf_extract(SHA256(), _SALT, cid)
        client, server = (self.send, self.recv) if is_client else (self.recv, self.send)
        for context, label in ((client, b"client in"), (server, b"server in")):
            secret = tls.hkdf_expand_label(SHA256(), initial, label, b"", SHA256.digest_size)
            context.setup(cipher_suite=INITIAL_CIPHER_SUITE, secret=secret, version=version)


def _old_retry_tag(body: bytes, original_cid: bytes) -> bytes:
    return AESGCM(_RETRY_KEY).encrypt(_RETRY_NONCE, b"", bytes([len(original_cid)]) + original_cid + body)


def _renumber(extensions: Iterable[tls.Extension], old: int, new: int) -> list[tls.Extension]:
    return [(new if number == old else number, data) for number, data in extensions]


def _renumber_ticket(ticket: tls.SessionTicket | None) -> tls.SessionTicket | None:
    if ticket is None:
        return None
    return replace(ticket, other_extensions=_renumber(ticket.other_extensions, _OLD_PARAMETERS, _PARAMETERS))
