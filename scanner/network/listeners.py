"""Reads what arrives at a scan's port, from a UDP socket or a packet socket."""

import socket
from contextlib import suppress
from typing import TYPE_CHECKING

from scanner.matching.replies import Datagram
from scanner.network.routes import FAMILIES
from scanner.network.sockets import Inlet

if TYPE_CHECKING:
    from scanner.network.capture import Capture

MAX_READ = 512  # datagrams at a time

_LARGEST = 65535
_IP_PKTINFO = 8


class Listener:
    def __init__(self, inlet: Inlet, capture: "Capture | None") -> None:
        self.socket = socket.socket(fileno=inlet.descriptor)
        self.socket.setblocking(False)
        self._family = FAMILIES[inlet.version]
        self._buffer = memoryview(bytearray(_LARGEST))
        self._capture = capture
        self._read_one = self._read_packet if inlet.framed else self._read_datagram
        if capture and not inlet.framed:
            self._read_one = self._read_and_capture_datagram
            if inlet.version == 4:
                self.socket.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
            else:
                self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)

    def read(self) -> list[Datagram]:
        """Fewer than MAX_READ only if no more are waiting."""
        datagrams = []
        with suppress(BlockingIOError):
            for _ in range(MAX_READ):
                datagrams.append(self._read_one())
        return datagrams

    def _read_datagram(self) -> Datagram:
        size, sender = self.socket.recvfrom_into(self._buffer)
        return Datagram(socket.inet_pton(self._family, sender[0]), sender[1], bytes(self._buffer[:size]))

    def _read_and_capture_datagram(self) -> Datagram:
        assert self._capture
        payload, ((_, _, info),), _, sender = self.socket.recvmsg(_LARGEST, 64)
        datagram = Datagram(socket.inet_pton(self._family, sender[0]), sender[1], payload)
        ours = info[8:12] if self._family == socket.AF_INET else info[:16]
        self._capture.add_datagram(datagram, ours, self.socket.getsockname()[1])
        return datagram

    def _read_packet(self) -> Datagram:
        packet = bytes(self._buffer[: self.socket.recv_into(self._buffer)])
        if self._capture:
            self._capture.add_packet(packet)
        # The socket's filter has read up to the destination port, so that much is there.
        address, udp = (
            (packet[12:16], (packet[0] & 15) * 4) if self._family == socket.AF_INET else (packet[8:24], 40)
        )
        length = int.from_bytes(packet[udp + 4 : udp + 6])  # a short frame is padded
        return Datagram(address, int.from_bytes(packet[udp : udp + 2]), packet[udp + 8 : udp + length])
