"""The kinds of probe. To add one, write its builder and list it in `PROBES`."""

import hashlib
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

from blocklists.errors import InputError
from scanner.probes.initial import CLOSE_FRAME, InitialKeys, crypto_frame

PROBE_SIZE = 1200  # servers ignore a smaller first datagram (RFC 9000, section 14.1)
ID_SIZE = 8
RESERVED_VERSION = 0x1A2A3A4A
MAX_CONTACT = 800  # bytes
CLOSES = 2  # copies of a close. Without one, Hickory DNS takes no other client for half a minute
# A TLS 1.3 ClientHello of 512 bytes, up to its random. With only this start, a server's QUIC library
# acknowledges the packet and waits for the rest. A whole one would reach the application, and some of those
# never recover from a handshake that is then broken off.
_HELLO_START = bytes.fromhex("01 0001fc 0303")
_HELLO_BYTES = 16


class Probe(NamedTuple):
    build: Callable[[bytes, bytes, bytes], bytes]  # destination ID, source ID, signature
    # For a probe that leaves state on the server: its destination ID and source ID, and the server's ID.
    close: Callable[[bytes, bytes, bytes], bytes] | None = None


def signature(contact: str | None) -> bytes:
    """The contact as it ends each probe, readable in a capture (RFC 9511)."""
    if not contact:
        return b""
    text = contact.encode(errors="replace")
    if len(text) > MAX_CONTACT:
        raise InputError(f"--contact must fit in a probe: at most {MAX_CONTACT} bytes")
    return b"\x00" + text + b"\x00"


def _bare_header(version: int, destination_id: bytes, source_id: bytes, signature: bytes) -> bytes:
    header = b"\xc0%b%c%b%c%b\x00" % (version.to_bytes(4), ID_SIZE, destination_id, ID_SIZE, source_id)
    # Some servers read an Initial's token and length before they look at its version.
    header += (0x4000 | PROBE_SIZE - len(header) - 2).to_bytes(2)
    return header + signature.rjust(PROBE_SIZE - len(header), b"\x00")


def _initial(destination_id: bytes, source_id: bytes, signature: bytes) -> bytes:
    # Padding inside the packet is encrypted, so the signature follows it. A server discards bytes that are
    # no packet, and counts them towards the datagram's size (RFC 9000, section 14.1).
    random = hashlib.shake_128(destination_id + source_id).digest(_HELLO_BYTES - len(_HELLO_START))
    frames = crypto_frame(_HELLO_START + random)
    size = PROBE_SIZE - len(signature)
    return InitialKeys(destination_id).seal(destination_id, source_id, 0, frames, size) + signature


def _close_initial(destination_id: bytes, source_id: bytes, server_id: bytes) -> bytes:
    return _keys(destination_id).seal(server_id, source_id, 1, CLOSE_FRAME, PROBE_SIZE)


_keys = lru_cache(maxsize=4096)(InitialKeys)


PROBES = {
    "zero": Probe(partial(_bare_header, 0)),
    "reserved": Probe(partial(_bare_header, RESERVED_VERSION)),
    "initial": Probe(_initial, _close_initial),
}
