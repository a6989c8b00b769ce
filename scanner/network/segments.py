"""Hands batches of TCP segments to the kernel, as whole frames or as IP packets through a raw socket."""

import socket
import struct

import numpy as np

from blocklists.addresses import Address
from scanner.network.batches import Batcher, Load, address_sums, folded, pointers, records
from scanner.network.sockets import Outlet

_ETHERNET = 14
_DONT_FRAGMENT, _HOPS = 0x4000, 64


class SegmentBatcher(Batcher):
    """Sends copies of one segment. The `rows` of a load are their sequence numbers."""

    def __init__(self, outlet: Outlet, segment: bytes) -> None:
        super().__init__(outlet, parts=1)
        source = self.path.source
        assert source
        link = (self.path.template or b"")[:_ETHERNET]
        ip, segment = _ip_header(source, len(segment)), outlet.port.to_bytes(2) + segment[2:]
        packet, tcp = link + ip + segment, len(link + ip)
        fields = {"port": (">u2", tcp + 2), "sequence": (">u4", tcp + 4), "tcp_sum": (">u2", tcp + 16)}
        if source.version == 4:
            fields |= {"ip_sum": (">u2", tcp - 10), "address": (">u4", tcp - 4)}
        else:
            fields["address"] = ("S16", tcp - 16)
        self._packets = records(packet, **fields)
        self._parts["base"][:, 0], self._parts["length"][:, 0] = pointers(self._packets), len(packet)
        self._ip_sum = _sum(ip)
        self._tcp_sum = _sum(source.packed + struct.pack("!HH", socket.IPPROTO_TCP, len(segment)) + segment)

    def load(self, load: Load) -> None:
        super().load(load)
        packets, numbers = self._packets[: len(load)], load.rows.astype(np.uint32)
        packets["address"], packets["port"], packets["sequence"] = load.addresses, load.ports, numbers
        sums = address_sums(load.addresses)
        if self.path.version == 4:
            packets["ip_sum"] = ~folded(sums + self._ip_sum)
        packets["tcp_sum"] = ~folded(sums + load.ports + (numbers >> 16) + (numbers & 0xFFFF) + self._tcp_sum)


def _ip_header(source: Address, length: int) -> bytes:
    """With zeros for the destination and the checksum."""
    if source.version == 4:
        fields = 0x45, 20 + length, _DONT_FRAGMENT, _HOPS, socket.IPPROTO_TCP, source.packed
        return struct.pack("!BxH2xHBB2x4s4x", *fields)
    return struct.pack("!B3xHBB16s16x", 0x60, length, socket.IPPROTO_TCP, _HOPS, source.packed)


def _sum(data: bytes) -> np.uint32:
    return np.uint32(np.frombuffer(data, ">u2").sum())
