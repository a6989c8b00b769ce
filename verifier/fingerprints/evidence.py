"""Turns what a server sent into a fingerprint, a short string that is the same on every connection.

    order:0-f-5-6-4-8-c-1-11    its transport parameters by their numbers in hex, as it orders them
    set:0-1-2-4-e=5-f           the same, sorted, where nothing shows that it keeps to one order
    close:178:handshake failed  the error code and reason with which it closed before sending any

Inventories store fingerprints, and label them again when signatures are added. So the format must not change.
"""

import re
from collections.abc import Iterable, Iterator

from scanner.quic import read_varint
from verifier.fingerprints.libraries import library_of
from verifier.text import clean

_RETRY_SOURCE_ID = 0x10  # sent only after a Retry
# ack_delay_exponent, max_ack_delay and active_connection_id_limit. Operators seldom set these.
_WITH_VALUE = (0x0A, 0x0B, 0x0E)
_MAX_PARAMETERS = 32
_MAX_REASON = 80
# Reasons go on to quote our ALPNs, a name or an address, and may hold a connection ID.
_QUOTATION = re.compile(r"""[(\[{"].*|\b(doq|dq)\b.*|\S+\.\S.*""", re.DOTALL)
_NUMBER = re.compile(r"\b(0x)?[0-9a-f:]*[0-9][0-9a-f]*\b", re.IGNORECASE)


def handshake_fingerprint(parameters: bytes, later: Iterable[bytes] = ()) -> str:
    """From the encoded transport parameters of one handshake, and of any later ones with that server.

    Some libraries shuffle them. So their order is kept only if it is a known library's, or if it comes again.
    """
    sent = _telling(parameters)
    ordered = "order:" + "-".join(sent.values())
    again = [list(_telling(other)) for other in later]
    if len(sent) <= _MAX_PARAMETERS and (library_of(ordered) or list(sent) in again):
        return ordered
    return "set:" + "-".join(sent[number] for number in sorted(sent)[:_MAX_PARAMETERS])


def close_fingerprint(code: int, reason: str) -> str:
    """From a CONNECTION_CLOSE frame of the transport."""
    words = _NUMBER.sub("#", _QUOTATION.sub("", reason[: 4 * _MAX_REASON]))
    return f"close:{code:x}:{clean(words)[:_MAX_REASON]}".rstrip(" :")


def library_fields(fingerprint: str | None) -> dict[str, str | None]:
    """The record's two fields."""
    return {"quic_fingerprint": fingerprint, "quic_library": library_of(fingerprint)}


def _telling(parameters: bytes) -> dict[int, str]:
    """How each parameter is spelled, but for those that vary from one connection to the next."""
    words = {}
    for number, value in _decode(parameters):
        if number % 31 != 27 and number != _RETRY_SOURCE_ID:  # grease: RFC 9000 section 18.1
            shown = f"={read_varint(value, 0)[0]}" if number in _WITH_VALUE and value else ""
            words[number] = f"{number:x}{shown}"
    return words


def _decode(parameters: bytes) -> Iterator[tuple[int, bytes]]:
    offset = 0
    while offset < len(parameters):
        number, offset = read_varint(parameters, offset)
        if offset >= len(parameters):
            return
        length, offset = read_varint(parameters, offset)
        yield number, parameters[offset : offset + length]
        offset += length
