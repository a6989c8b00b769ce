"""Splits the bytes of a connection as the study's Table 1 does."""

from collections.abc import Iterator
from contextlib import suppress

from aioquic.buffer import Buffer  # type: ignore[attr-defined]
from aioquic.quic.packet import QuicPacketType, pull_quic_header

from doqscan.campaigns.queries.links import WatchedUdpLink
from verifier.clients import Client, Exchange, Link, Moment

_START = Moment(0, 0, 0)


def sizes(client: Client[Link], exchange: Exchange, previous: Exchange | None) -> dict[str, int | None]:
    """Every byte up to the answer, once. After the handshake, ours are the query and theirs the response."""
    start, end = previous.answered if previous else _START, exchange.answered
    handshake = None if previous else client.established
    _, sent, received = handshake or start
    if handshake and isinstance(link := client.link, WatchedUdpLink):
        sent -= sum(_size_of(QuicPacketType.ZERO_RTT, datagram) for datagram in link.first_flight)
        if received == end.received:
            received -= _size_of(QuicPacketType.ONE_RTT, link.last_received)
    return {
        "bytes": end.sent + end.received - start.sent - start.received,
        "handshake_sent_bytes": sent if handshake else None,
        "handshake_received_bytes": received if handshake else None,
        "query_bytes": end.sent - sent,
        "response_bytes": end.received - received,
    }


def _size_of(kind: QuicPacketType, datagram: bytes) -> int:
    return sum(size for found, size in _packets(datagram) if found is kind)


def _packets(datagram: bytes) -> Iterator[tuple[QuicPacketType, int]]:
    with suppress(ValueError):  # padding may follow the last packet
        while datagram:
            header = pull_quic_header(Buffer(data=datagram), host_cid_length=0)
            yield header.packet_type, header.packet_length
            datagram = datagram[header.packet_length :]
