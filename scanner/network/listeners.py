"""Reads what arrives at a scan's port, from a UDP socket, a raw socket or a packet socket."""

import socket
from contextlib import suppress
from ipaddress import ip_address
from typing import TYPE_CHECKING

from blocklists.origin import FAMILIES
from scanner.matching.findings import Datagram
from scanner.network.sockets import Inlet

if TYPE_CHECKING:
    from scanner.network.capture import Capture

MAX_READ = 512  # packets at a time

_LARGEST = 65535
_IP_PKTINFO = 8
# For each call, since the parent shares the socket's own mode, and resets it when it duplicates the socket.
_AT_ONCE = int(socket.MSG_DONTWAIT)


class Listener:
    """Gives a TCP segment as a `Datagram` too, whose payload is the whole segment."""

    def __init__(self, inlet: Inlet, capture: "Capture | None") -> None:
        self.socket = socket.socket(fileno=inlet.descriptor)
        self.version = inlet.version
        self.is_tcp = inlet.protocol == socket.IPPROTO_TCP
        self.drained = True  # the last `read` left nothing waiting
        self._only = inlet.only
        self._family = FAMILIES[inlet.version]
        self._buffer = memoryview(bytearray(_LARGEST))
        self._capture = capture
        if self.socket.family == socket.AF_PACKET or (self.is_tcp and inlet.version == 4):
            self._read_one = self._read_packet
        elif capture or self.is_tcp or inlet.only:
            self._read_one = self._read_with_destination
            if inlet.version == 4:
                self.socket.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
            else:
                self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        else:
            self._read_one = self._read_datagram

    def read(self) -> list[Datagram]:
        datagrams, self.drained = [], True
        with suppress(BlockingIOError):
            for _ in range(MAX_READ):
                if datagram := self._read_one():
                    datagrams.append(datagram)
            self.drained = False
        return datagrams

    def _read_datagram(self) -> Datagram | None:
        size, sender = self.socket.recvfrom_into(self._buffer, 0, _AT_ONCE)
        return Datagram(socket.inet_pton(self._family, sender[0]), sender[1], bytes(self._buffer[:size]))

    def _read_with_destination(self) -> Datagram | None:
        payload, ((_, _, info),), _, sender = self.socket.recvmsg(_LARGEST, 64, _AT_ONCE)
        port = int.from_bytes(payload[:2]) if self.is_tcp else sender[1]
        datagram = Datagram(socket.inet_pton(self._family, sender[0]), port, payload)
        if self._only and ip_address(datagram.address) not in self._only:
            return None
        ours = info[8:12] if self.version == 4 else info[:16]
        if self._capture and self.is_tcp:
            self._capture.add_segment(datagram, ours)
        elif self._capture:
            self._capture.add_datagram(datagram, ours, self.socket.getsockname()[1])
        return datagram

    def _read_packet(self) -> Datagram | None:
        packet = bytes(self._buffer[: self.socket.recv_into(self._buffer, 0, _AT_ONCE)])
        # The socket's filter has read up to the destination port, so that much is there.
        address, start = (packet[12:16], (packet[0] & 15) * 4) if self.version == 4 else (packet[8:24], 40)
        if self._only and ip_address(address) not in self._only:
            return None
        if self._capture:
            self._capture.add_packet(packet)
        port = int.from_bytes(packet[start : start + 2])
        if self.is_tcp:
            return Datagram(address, port, packet[start:])
        length = int.from_bytes(packet[start + 4 : start + 6])  # a short frame is padded
        return Datagram(address, port, packet[start + 8 : start + length])
