"""Answers QUIC packets of a version that the host does not speak."""

from collections.abc import Iterable

from aioquic.quic.packet import encode_quic_version_negotiation

from doqscan.lab.hosts import Host
from verifier.clients.drafts import VERSIONS

SMALLEST_INITIAL = 1200
GREASE = 0x5A6A7A8A


def version_of(datagram: bytes) -> int | None:
    """The version in a long header, or None for a short one."""
    return int.from_bytes(datagram[1:5]) if len(datagram) >= 7 and datagram[0] & 0x80 else None


def negotiate(host: Host, datagram: bytes) -> bytes | None:
    answers = host.answers_zero if version_of(datagram) == 0 else not host.ignores_reserved
    return _offer(datagram, (GREASE, *host.versions)) if answers else None


def negotiate_in_circles(datagram: bytes) -> bytes | None:
    """Offers every version but the one that was tried."""
    tried = version_of(datagram)
    return _offer(datagram, (version for version in VERSIONS if version != tried)) if tried else None


def _offer(datagram: bytes, versions: Iterable[int]) -> bytes | None:
    # RFC 9000 section 5.2.2: a smaller datagram could not have opened a connection.
    if len(datagram) < SMALLEST_INITIAL:
        return None
    # Only the two connection IDs are laid out alike in all versions (RFC 8999).
    end = 6 + datagram[5]
    return encode_quic_version_negotiation(
        source_cid=datagram[6:end],
        destination_cid=datagram[end + 1 : end + 1 + datagram[end]],
        supported_versions=list(versions),
    )
