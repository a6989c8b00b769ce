"""Serves a block from a tun device, so that it needs no socket for any address or port."""

import os
import random
import select
import socket
import struct
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache

from aioquic.quic.crypto import CryptoPair
from aioquic.quic.packet import encode_quic_retry, encode_quic_version_negotiation

from blocklists.errors import DoqscanError
from blocklists.sets import AddressSet
from doqscan.lab.block import Answer, Block
from doqscan.lab.hosts import Host
from doqscan.lab.network import tun
from doqscan.lab.network.link import Clock, Lane, Link
from doqscan.lab.servers.negotiation import SMALLEST_INITIAL, negotiate_in_circles, version_of
from scanner.quic import V1

FOREIGN_VERSIONS = [0xFACEB002, 0x51303530]
CLOSE_REASON = b"no application protocol"

_SYN, _RST, _ACK = 0x02, 0x04, 0x10
_READS_IN_A_ROW = 256
_TOKEN = b"a token of the block"


@contextmanager
def answering(block: Block, hosts: Sequence[Host], link: Link, seed: int, clock: Clock) -> Iterator[None]:
    """In this network namespace, from a forked process, for every address of the block that has no host."""
    addresses = AddressSet.of(block.network) - AddressSet.of(*(host.ip for host in hosts))
    if addresses - AddressSet.of("127.0.0.0/8"):
        raise DoqscanError(f"a block must lie in 127.0.0.0/8, and {block.network} does not")
    with (
        tun.diverting(map(str, addresses.networks()), source="127.0.0.1") as device,
        tun.forked(lambda ended: _serve(block.answer, link, seed, clock, device, ended)),
    ):
        yield


def _serve(answer: Answer, link: Link, seed: int, clock: Clock, device: int, ended: int) -> None:
    there, back = (Lane(link, random.Random(f"{seed} block {way}"), clock) for way in range(2))
    while True:
        times = [due for lane in (there, back) if (due := lane.next_arrival) is not None]
        wait = max(min(times) - time.monotonic(), 0.0) if times else None
        if ended in select.select([device, ended], [], [], wait)[0]:
            return
        now = time.monotonic()
        with suppress(BlockingIOError):
            for _ in range(_READS_IN_A_ROW):
                if (packet := os.read(device, 2048))[0] >> 4 == 4:  # the kernel's IPv6 must start no clock
                    there.enter(packet, now)
        for packet in there.arrivals(now):
            if reply := reply_to(packet, answer):
                back.enter(reply, now)
        for packet in back.arrivals(now):
            os.write(device, packet)


def reply_to(packet: bytes, answer: Answer) -> bytes | None:
    """Both are IP packets."""
    if packet[0] != 0x45 or len(packet) < 28:
        return None
    protocol, addresses, ports = packet[9], packet[16:20] + packet[12:16], packet[22:24] + packet[20:22]
    if protocol == socket.IPPROTO_TCP and len(packet) >= 40 and packet[33] & (_SYN | _RST | _ACK) == _SYN:
        acknowledged = int.from_bytes(packet[24:28]) + 1 & 0xFFFFFFFF
        start = ports + struct.pack("!IIBBH", 1, acknowledged, 5 << 4, _SYN | _ACK, 0xFFFF)
        body = start + _checksum(addresses + struct.pack("!HH", protocol, 20) + start) + bytes(2)
    elif protocol == socket.IPPROTO_UDP and (payload := _quic_reply(packet[28:], answer)):
        body = ports + struct.pack("!H2x", 8 + len(payload)) + payload  # IPv4 needs no UDP checksum
    else:
        return None
    start = struct.pack("!BxH4xBB", 0x45, 20 + len(body), 64, protocol)
    return start + _checksum(start + addresses) + addresses + body


def _checksum(words: bytes) -> bytes:
    return (-int.from_bytes(words) % 0xFFFF).to_bytes(2)


def _quic_reply(datagram: bytes, answer: Answer) -> bytes | None:
    version = version_of(datagram)
    if version is None or len(datagram) < SMALLEST_INITIAL:
        return None
    if answer is Answer.CIRCLES and version:
        return negotiate_in_circles(datagram)
    end = 6 + datagram[5]
    ours, theirs = datagram[6:end], datagram[end + 1 : end + 1 + datagram[end]]
    if answer in (Answer.RETRY_CLOSE, Answer.RETRY_SILENCE) and version == V1:
        # The token follows the IDs and its own length, which takes one byte or two.
        if _TOKEN not in datagram[end + len(theirs) :][: 3 + len(_TOKEN)]:
            return _retry(ours, theirs)
        return _close(ours, theirs) if answer is Answer.RETRY_CLOSE else None
    if answer is Answer.CLOSE and version == V1:
        return _close(ours, theirs)
    return _negotiation(ours, theirs, answer is Answer.FOREIGN)


# A scan draws its connection IDs from a few thousand, so most replies are ready.
@lru_cache(maxsize=1 << 14)
def _negotiation(ours: bytes, theirs: bytes, foreign: bool) -> bytes:
    versions = FOREIGN_VERSIONS if foreign else [V1]
    return encode_quic_version_negotiation(ours, theirs, versions)


@lru_cache(maxsize=1 << 14)
def _retry(ours: bytes, theirs: bytes) -> bytes:
    return encode_quic_retry(V1, ours[::-1], theirs, ours, _TOKEN)


@lru_cache(maxsize=1 << 14)
def _close(ours: bytes, theirs: bytes) -> bytes:
    frame = b"\x1c\x41\x78\x06%c%b" % (len(CLOSE_REASON), CLOSE_REASON)
    header = b"\xc1%b%c%b%c%b\x00" % (V1.to_bytes(4), len(theirs), theirs, len(ours), ours)
    header += struct.pack("!HH", 0x4000 | 2 + len(frame) + 16, 0)
    keys = CryptoPair()
    keys.setup_initial(ours, is_client=False, version=V1)
    return keys.encrypt_packet(header, frame, 0)
