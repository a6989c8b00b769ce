"""Writes what arrives to a pcap file of IP packets. Importing it loads scapy."""

import os
import socket
import struct

from scapy.utils import RawPcapWriter, checksum

from blocklists.errors import InputError
from scanner.matching.findings import Datagram

_RAW_IP = 101
_FILE_HEADER = struct.Struct("=I16xI")  # magic number, link type
_RECORD_HEADER = struct.Struct("=8xI4x")  # bytes that follow
_MAGIC = 0xA1B2C3D4


class Capture:
    def __init__(self, path: str, append: bool) -> None:
        try:
            append = append and _trim(path)
            self._writer = RawPcapWriter(path, linktype=_RAW_IP, append=append, bufsz=1 << 16)
            self._writer.write_header(None)
        except OSError as error:
            raise InputError(f"{path}: cannot write it: {error.strerror}") from None

    def add_packet(self, packet: bytes) -> None:
        self._writer.write_packet(packet)

    def add_datagram(self, datagram: Datagram, address: bytes, port: int) -> None:
        """A UDP socket strips the headers, so these are made up from the addresses and ports."""
        ends, length = datagram.address + address, 8 + len(datagram.payload)
        udp = struct.pack("!HHH", datagram.port, port, length)
        total = checksum(ends + struct.pack("!HH", socket.IPPROTO_UDP, length) + udp + datagram.payload)
        self._add(ends, socket.IPPROTO_UDP, udp + (total or 0xFFFF).to_bytes(2) + datagram.payload)

    def add_segment(self, segment: Datagram, address: bytes) -> None:
        self._add(segment.address + address, socket.IPPROTO_TCP, segment.payload)

    def _add(self, ends: bytes, protocol: int, body: bytes) -> None:
        if len(ends) == 8:
            ip = struct.pack("!BxH4xxB", 0x45, 20 + len(body), protocol)
            ip += checksum(ip + ends).to_bytes(2)
        else:
            ip = struct.pack("!B3xHBx", 0x60, len(body), protocol)
        self.add_packet(ip + ends + body)

    def flush(self) -> None:
        self._writer.flush()


def _trim(path: str) -> bool:
    """Cuts off a record that a kill left half written, and says whether there is a capture to add to."""
    size = os.path.getsize(path) if os.path.isfile(path) else 0
    if size < _FILE_HEADER.size:
        return False
    with open(path, "r+b") as file:
        if _FILE_HEADER.unpack(file.read(_FILE_HEADER.size)) != (_MAGIC, _RAW_IP):
            raise InputError(f"{path} is not this scan's capture; move it away")
        whole = file.tell()
        while whole + _RECORD_HEADER.size <= size:
            (length,) = _RECORD_HEADER.unpack(file.read(_RECORD_HEADER.size))
            if not length or file.tell() + length > size:
                break
            whole = file.seek(length, os.SEEK_CUR)
        file.truncate(whole)
    return True
