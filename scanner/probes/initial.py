"""Seals our QUIC v1 Initial packets (RFC 9001, section 5)."""

import hmac

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from scanner.quic import V1

_SALT = bytes.fromhex("38762cf7f55934b34d179ae6a4c80cadccbb7f0a")
_TAG = 16
CLOSE_FRAME = b"\x1c\x00\x00\x00"  # CONNECTION_CLOSE with NO_ERROR and no reason


def crypto_frame(data: bytes) -> bytes:
    return b"\x06\x00" + _varint(len(data)) + data


class InitialKeys:
    """Derived from the first destination ID, and kept when the server names another."""

    def __init__(self, destination_id: bytes) -> None:
        secret = _expand(hmac.digest(_SALT, destination_id, "sha256"), b"client in", 32)
        self._aead = AESGCM(_expand(secret, b"quic key", 16))
        self._iv = int.from_bytes(_expand(secret, b"quic iv", 12))
        self._masks = Cipher(algorithms.AES(_expand(secret, b"quic hp", 16)), modes.ECB()).encryptor()

    def seal(self, destination_id: bytes, source_id: bytes, number: int, frames: bytes, size: int) -> bytes:
        """The packet, padded to `size` bytes."""
        ids = b"%c%b%c%b" % (len(destination_id), destination_id, len(source_id), source_id)
        start = V1.to_bytes(4) + ids + b"\x00"  # no token
        length = size - len(start) - 3
        start += _varint(length)
        padded = frames.ljust(length - 1 - _TAG, b"\x00")
        sealed = self._aead.encrypt((self._iv ^ number).to_bytes(12), padded, b"\xc0%b%c" % (start, number))
        mask = self._masks.update(sealed[3:19])
        return b"%c%b%c%b" % (0xC0 ^ mask[0] & 0x0F, start, number ^ mask[1], sealed)


def _varint(number: int) -> bytes:
    """QUIC's two-byte form, for numbers under 16384."""
    return (0x4000 | number).to_bytes(2)


def _expand(secret: bytes, label: bytes, length: int) -> bytes:
    """HKDF-Expand-Label, for no more than one block."""
    info = b"%b%ctls13 %b\x00\x01" % (length.to_bytes(2), len(label) + 6, label)
    return hmac.digest(secret, info, "sha256")[:length]
