"""Seals our QUIC v1 Initial packets, and reads a server's close or Retry (RFC 9001, section 5)."""

import hmac
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from scanner.probes.hello import varint
from scanner.quic import V1, read_varint

_SALT = bytes.fromhex("38762cf7f55934b34d179ae6a4c80cadccbb7f0a")
_RETRY_AEAD = AESGCM(bytes.fromhex("be0c690b9f66575a1d766b54e368c84e"))  # RFC 9001, section 5.8
_RETRY_NONCE = bytes.fromhex("461599d35d632bf2239825bb")
_TAG = 16
CLOSE_FRAME = b"\x1c\x00\x00\x00"  # CONNECTION_CLOSE with NO_ERROR and no reason
_MAX_REASON = 200  # bytes that are kept
_PING, _ACK, _ACK_WITH_ECN, _CRYPTO, _CLOSE = 0x01, 0x02, 0x03, 0x06, 0x1C


class Close(NamedTuple):
    code: int
    reason: str


def crypto_frame(data: bytes) -> bytes:
    return b"\x06\x00" + varint(len(data)) + data


class InitialKeys:
    """Derived from the first destination ID, and kept when the server names another."""

    def __init__(self, destination_id: bytes, side: bytes = b"client") -> None:
        secret = _expand(hmac.digest(_SALT, destination_id, "sha256"), side + b" in", 32)
        self._aead = AESGCM(_expand(secret, b"quic key", 16))
        self._iv = int.from_bytes(_expand(secret, b"quic iv", 12))
        self._masks = Cipher(algorithms.AES(_expand(secret, b"quic hp", 16)), modes.ECB()).encryptor()

    def seal(
        self,
        destination_id: bytes,
        source_id: bytes,
        number: int,
        frames: bytes,
        size: int,
        token: bytes = b"",
    ) -> bytes:
        """The packet, padded to `size` bytes."""
        start = b"%b%c%b%c%b%b" % (
            V1.to_bytes(4),
            len(destination_id),
            destination_id,
            len(source_id),
            source_id,
            varint(len(token)) + token if token else b"\x00",
        )
        length = size - len(start) - 3
        start += varint(length)
        padded = frames.ljust(length - 1 - _TAG, b"\x00")
        sealed = self._aead.encrypt((self._iv ^ number).to_bytes(12), padded, b"\xc0%b%c" % (start, number))
        mask = self._masks.update(sealed[3:19])
        return b"%c%b%c%b" % (0xC0 ^ mask[0] & 0x0F, start, number ^ mask[1], sealed)

    def unseal(self, datagram: bytes) -> bytes | None:
        """The frames of the whole Initial that starts the datagram, or None if these are not its keys."""
        source = 6 + datagram[5]
        token, offset = read_varint(datagram, source + 1 + datagram[source])
        length, start = read_varint(datagram, offset + token)
        if length < 4 + _TAG:
            return None
        mask = self._masks.update(datagram[start + 4 : start + 20])
        first = datagram[0] ^ mask[0] & 0x0F
        width = (first & 3) + 1
        number = int.from_bytes(datagram[start : start + width]) ^ int.from_bytes(mask[1 : 1 + width])
        header = b"%c%b%b" % (first, datagram[1:start], number.to_bytes(width))
        sealed = datagram[start + width : start + length]
        try:
            return self._aead.decrypt((self._iv ^ number).to_bytes(12), sealed, header)
        except InvalidTag:
            return None


def retry_token(retry: bytes, destination_id: bytes) -> bytes | None:
    """Of a v1 Retry for the probe that had this ID. None if a client must discard it (RFC 9000, 17.2.5.2)."""
    source = 6 + retry[5]
    token = source + 1 + retry[source]
    tag = _RETRY_AEAD.encrypt(
        _RETRY_NONCE, b"", b"%c%b%b" % (len(destination_id), destination_id, retry[:-_TAG])
    )
    return (
        retry[token:-_TAG] if tag == retry[-_TAG:] and retry[source + 1 : token] != destination_id else None
    )


def find_close(frames: bytes) -> Close | None:
    """The CONNECTION_CLOSE among the frames of an Initial (RFC 9000, section 19)."""
    try:
        while frames := frames.lstrip(b"\x00"):
            kind, offset = frames[0], 1
            if kind == _CLOSE:
                (code, _, length), offset = _numbers(frames, offset, 3)
                reason = frames[offset : offset + min(length, _MAX_REASON)].decode(errors="replace")
                return Close(code, reason) if offset + length <= len(frames) else None
            if kind in (_ACK, _ACK_WITH_ECN):
                (_, _, ranges, _), offset = _numbers(frames, offset, 4)
                _, offset = _numbers(frames, offset, 2 * ranges + 3 * (kind == _ACK_WITH_ECN))
            elif kind == _CRYPTO:
                (_, length), offset = _numbers(frames, offset, 2)
                offset += length
            elif kind != _PING:
                return None
            frames = frames[offset:]
    except IndexError:
        pass
    return None


def _numbers(data: bytes, offset: int, count: int) -> tuple[list[int], int]:
    numbers = []
    for _ in range(count):
        number, offset = read_varint(data, offset)
        numbers.append(number)
    return numbers, offset


def _expand(secret: bytes, label: bytes, length: int) -> bytes:
    """HKDF-Expand-Label, for no more than one block."""
    info = b"%b%ctls13 %b\x00\x01" % (length.to_bytes(2), len(label) + 6, label)
    return hmac.digest(secret, info, "sha256")[:length]
