"""The ClientHello of the `initial` probe.

It offers what the verifier's does. No handshake is ever finished, so it needs no private key, and writing it
out spares every sender the import of a TLS stack.
"""

import struct

from scanner.quic import DOQ_ALPNS

IDLE_TIMEOUT_MS = 1000  # how long a server keeps the connection if our close is lost

_CIPHER_SUITES = (0x1302, 0x1301, 0x1303)
_X25519 = 0x001D
# A server with only P-256 or P-384 asks for another key share, which is a reply too.
_GROUPS = (_X25519, 0x0017, 0x0018)
_SIGNATURES = (0x0403, 0x0804, 0x0401, 0x0503, 0x0805, 0x0501, 0x0201, 0x0807, 0x0808, 0x0603, 0x0806, 0x0601)
_TLS_1_3 = 0x0304
_LIMITS = {
    0x01: IDLE_TIMEOUT_MS,  # max_idle_timeout
    0x04: 16000,  # initial_max_data
    0x05: 16000,  # initial_max_stream_data_bidi_local
}
_INITIAL_SOURCE_ID = 0x0F


def varint(number: int) -> bytes:
    """QUIC's two-byte form, for numbers under 16384."""
    return (0x4000 | number).to_bytes(2)


def client_hello(random: bytes, key_share: bytes, source_id: bytes) -> bytes:
    limits = b"".join(bytes([name]) + _sized(1, varint(value)) for name, value in _LIMITS.items())
    extensions = {
        10: _sized(2, _shorts(*_GROUPS)),  # supported_groups
        13: _sized(2, _shorts(*_SIGNATURES)),  # signature_algorithms
        16: _sized(2, b"".join(_sized(1, alpn.encode()) for alpn in DOQ_ALPNS)),
        43: _sized(1, _shorts(_TLS_1_3)),  # supported_versions
        45: _sized(1, b"\x01"),  # psk_key_exchange_modes
        51: _sized(2, _shorts(_X25519) + _sized(2, key_share)),
        57: limits + bytes([_INITIAL_SOURCE_ID]) + _sized(1, source_id),  # quic_transport_parameters
    }
    body = b"\x03\x03" + random + _sized(1, b"") + _sized(2, _shorts(*_CIPHER_SUITES)) + _sized(1, b"\x00")
    body += _sized(2, b"".join(_shorts(kind) + _sized(2, data) for kind, data in extensions.items()))
    return b"\x01" + _sized(3, body)


def _shorts(*numbers: int) -> bytes:
    return struct.pack(f"!{len(numbers)}H", *numbers)


def _sized(width: int, data: bytes) -> bytes:
    return len(data).to_bytes(width) + data
