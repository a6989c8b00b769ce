"""The TCP segments of a scout: the SYN, the reset that undoes it, and the reply that counts."""

import struct

_FIN, _SYN, _RST, _ACK = 0x01, 0x02, 0x04, 0x10
# A reply accepts if, of these flags, it has exactly ACCEPTING.
JUDGED_FLAGS, ACCEPTING = _FIN | _SYN | _RST | _ACK, _SYN | _ACK
FLAGS_AT = 13

# Some firewalls drop a SYN with no option. On IPv4 this one fits in the padding of the smallest frame.
_MAX_SEGMENT_SIZE = struct.pack("!BBH", 2, 4, 1460)


def _segment(flags: int, window: int, options: bytes = b"") -> bytes:
    """With zeros for the ports, the sequence number and the checksum."""
    return struct.pack("!12xBBH4x", 5 + len(options) // 4 << 4, flags, window) + options


SYN = _segment(_SYN, 0xFFFF, _MAX_SEGMENT_SIZE)
RESET = _segment(_RST, 0)


def acknowledged(segment: bytes) -> int | None:
    """The sequence number of the SYN that this segment accepts, if it accepts one."""
    if len(segment) < len(RESET) or segment[FLAGS_AT] & JUDGED_FLAGS != ACCEPTING:
        return None
    return int.from_bytes(segment[8:12]) - 1 & 0xFFFFFFFF
