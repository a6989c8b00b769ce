"""Asks OpenSSL's TLS client what it makes of a chain, so that no rule of trust is ours.

pyOpenSSL offers that judgement only in a handshake. In TLS 1.2 the chain travels in the clear, and is judged
before the server has to prove its key. So a client in memory can be shown any chain, whatever carried it.
"""

from collections.abc import Sequence
from functools import cached_property

import certifi
from OpenSSL import SSL, crypto

from verifier.record import Problem

# From OpenSSL's x509_vfy.h.
_PROBLEMS = {
    9: Problem.NOT_YET_VALID,
    10: Problem.EXPIRED,
    18: Problem.SELF_SIGNED,
    **dict.fromkeys((2, 19, 20, 21), Problem.UNKNOWN_ISSUER),
    26: Problem.WRONG_USAGE,
    **dict.fromkeys((66, 67, 68), Problem.WEAK),
}
_OF_DATES = (Problem.EXPIRED, Problem.NOT_YET_VALID)
_CIPHERS = b"ECDHE-RSA-AES128-GCM-SHA256:ECDHE-ECDSA-AES128-GCM-SHA256:@SECLEVEL=2"
_RSA_SUITE, _ECDSA_SUITE = b"\xc0\x2f", b"\xc0\x2b"
_SECURE_RENEGOTIATION = b"\xff\x01\x00\x01\x00"
_SERVER_HELLO, _CERTIFICATE, _HANDSHAKE_RECORD = b"\x02", b"\x0b", b"\x16\x03\x03"
_MAX_RECORD = 16384


class Judge:
    """`roots` may be intermediates too, or a server's own certificate. None means Mozilla's."""

    def __init__(self, roots: Sequence[crypto.X509] | None) -> None:
        self._roots = roots

    def problem(self, chain: Sequence[bytes], has_rsa_key: bool) -> Problem | None:
        found: list[Problem | None] = []
        client = SSL.Connection(self._context)
        client.set_app_data(found)
        client.set_connect_state()
        client.bio_write(_flight(chain, _RSA_SUITE if has_rsa_key else _ECDSA_SUITE))
        try:
            client.do_handshake()
        except SSL.WantReadError:  # it has been through the chain, and waits for the server's key
            if found:
                return next(filter(None, found), None)
        except SSL.Error:
            if found and found[-1] not in (None, *_OF_DATES):
                return found[-1]
        return Problem.INVALID

    @cached_property  # loading Mozilla's roots takes as long as twenty handshakes
    def _context(self) -> SSL.Context:
        context = SSL.Context(SSL.TLS_CLIENT_METHOD)
        context.set_min_proto_version(SSL.TLS1_2_VERSION)
        context.set_max_proto_version(SSL.TLS1_2_VERSION)
        context.set_cipher_list(_CIPHERS)
        context.set_verify(SSL.VERIFY_PEER, _note)
        if self._roots is None:
            context.load_verify_locations(certifi.where())
        elif store := context.get_cert_store():
            store.set_flags(crypto.X509StoreFlags.PARTIAL_CHAIN)
            for root in self._roots:
                store.add_cert(root)
        return context


def _note(client: SSL.Connection, _: crypto.X509, code: int, _depth: int, ok: int) -> bool:
    """Goes on past the dates, so that an expired intermediate does not hide a forged leaf."""
    problem = None if ok else _PROBLEMS.get(code, Problem.INVALID)
    client.get_app_data().append(problem)
    return problem in (None, *_OF_DATES)


def _flight(chain: Sequence[bytes], suite: bytes) -> bytes:
    """A ServerHello and a Certificate message (RFC 5246 sections 7.4.1.3 and 7.4.2)."""
    hello = b"\x03\x03" + bytes(32) + _sized(b"", 1) + suite + b"\0" + _sized(_SECURE_RENEGOTIATION, 2)
    certificates = _sized(b"".join(_sized(der, 3) for der in chain), 3)
    messages = _SERVER_HELLO + _sized(hello, 3) + _CERTIFICATE + _sized(certificates, 3)
    pieces = (messages[start : start + _MAX_RECORD] for start in range(0, len(messages), _MAX_RECORD))
    return b"".join(_HANDSHAKE_RECORD + _sized(piece, 2) for piece in pieces)


def _sized(data: bytes, width: int) -> bytes:
    return len(data).to_bytes(width) + data
