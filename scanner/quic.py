"""QUIC's version names, the DoQ ports and ALPNs, and the long header that every version shares."""

from typing import NamedTuple

V1 = 0x00000001
V2 = 0x6B3343CF
_DRAFTS = 0xFF000000

STANDARD_PORT = 853  # of DoQ and DoT
DOQ_PORTS = (784, STANDARD_PORT, 8853)
# In order of preference.
DOQ_ALPNS = ("doq", *(f"doq-i{draft:02}" for draft in range(12, -1, -1)), "dq")
# Before draft 03, a message had no length prefix.
UNPREFIXED_ALPNS = frozenset({"dq", "doq-i00", "doq-i01", "doq-i02"})


def draft(number: int) -> int:
    return _DRAFTS | number


def is_grease(version: int) -> bool:
    return version & 0x0F0F0F0F == 0x0A0A0A0A


def version_name(version: int) -> str:
    if version & ~0xFF == _DRAFTS:
        return f"draft-{version & 0xFF:02}"
    return {V1: "v1", V2: "v2"}.get(version, f"0x{version:08x}")


class LongHeader(NamedTuple):
    kind: str  # version_negotiation, initial, 0rtt, handshake or retry
    version: int
    destination_id: bytes
    source_id: bytes
    offered: tuple[int, ...] = ()  # the versions that a Version Negotiation packet lists, less grease


_V1_KINDS = ("initial", "0rtt", "handshake", "retry")
_V2_KINDS = ("retry", "initial", "0rtt", "handshake")
_TAG = 16  # ends every protected packet, and a Retry


def parse_long_header(datagram: bytes) -> LongHeader | None:
    """The header of the datagram's first packet, or None if it is short, malformed or cut off."""
    try:
        if not datagram[0] & 0x80:
            return None
        source = 6 + datagram[5]
        body = source + 1 + datagram[source]
        version = int.from_bytes(datagram[1:5])
        ids = datagram[6:source], datagram[source + 1 : body]
        if version == 0:
            offered = _listed_versions(datagram[body:])
            return None if offered is None else LongHeader("version_negotiation", 0, *ids, offered)
        kind = (_V2_KINDS if version == V2 else _V1_KINDS)[datagram[0] >> 4 & 3]
        whole = max(map(len, ids)) <= 20 and _is_whole(kind, datagram, body)
        return LongHeader(kind, version, *ids) if whole else None
    except IndexError:
        return None


def _listed_versions(body: bytes) -> tuple[int, ...] | None:
    if not body or len(body) % 4:
        return None
    listed = (int.from_bytes(body[start : start + 4]) for start in range(0, len(body), 4))
    return tuple(dict.fromkeys(version for version in listed if version and not is_grease(version)))


def _is_whole(kind: str, datagram: bytes, offset: int) -> bool:
    if kind == "retry":
        return len(datagram) - offset > _TAG
    if kind == "initial":
        token, offset = read_varint(datagram, offset)
        offset += token
    length, offset = read_varint(datagram, offset)
    return _TAG < length <= len(datagram) - offset


def read_varint(data: bytes, offset: int) -> tuple[int, int]:
    size = 1 << (data[offset] >> 6)
    return int.from_bytes(data[offset : offset + size]) & ((1 << 8 * size - 2) - 1), offset + size
