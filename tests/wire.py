"""Notes when each IPv4 packet crosses loopback, and where to."""

import socket
import struct
import threading
import time
from contextlib import contextmanager
from ipaddress import IPv4Address, ip_network

_ETH_P_IP, _SOL_PACKET, _PACKET_STATISTICS = 0x0800, 263, 6


class Wire:
    def __init__(self):
        self.packets = []  # time, destination, protocol, destination port
        self._ends = set()  # source and destination

    def times_to(self, block):
        network = ip_network(block)
        return [moment for moment, address, _, _ in list(self.packets) if IPv4Address(address) in network]

    def sources_of(self, block):
        """Of the packets that went there."""
        network = ip_network(block)
        return {str(IPv4Address(ends[:4])) for ends in set(self._ends) if IPv4Address(ends[4:]) in network}


@contextmanager
def watching_loopback():
    wire, leave, cut = Wire(), threading.Event(), threading.Event()
    with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETH_P_IP)) as tap:
        tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32 << 20)
        tap.bind(("lo", _ETH_P_IP))
        tap.settimeout(0.2)

        def listen():
            while not cut.is_set():
                try:
                    head = tap.recv(24)
                except TimeoutError:
                    if leave.is_set():
                        return
                else:
                    wire._ends.add(head[12:20])
                    wire.packets.append((time.monotonic(), head[16:20], head[9], int.from_bytes(head[22:24])))

        thread = threading.Thread(target=listen)
        thread.start()
        try:
            yield wire
        finally:
            leave.set()
            thread.join(5)  # loopback may never fall quiet: Postgres 14 sends its statistics over it
            cut.set()
            thread.join()
        _, dropped = struct.unpack("II", tap.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))
        assert not dropped, "the capture is incomplete"


def refuses(port):
    """Whether the kernel answers a datagram to this port of 127.0.0.1 with an ICMP error."""
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.connect(("127.0.0.1", port))
        udp.send(b"late")
        time.sleep(0.05)
        return udp.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) != 0
