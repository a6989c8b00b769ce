"""The kernel's own TCP as the target of a scout, and a tap that shows what was sent to it."""

import socket
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from scapy.layers.inet import IP, TCP

from scanner.network.sockets import enlarge_receive_buffer

_SYN_RECEIVED = "03"


@contextmanager
def accepting(*addresses, port=853):
    """Listeners that never take a connection. 0.0.0.0 and :: accept on every local address."""
    with ExitStack() as stack:
        for address in addresses:
            family = socket.AF_INET6 if ":" in address else socket.AF_INET
            stack.enter_context(socket.create_server((address, port), family=family, backlog=4096))
        yield


def half_open():
    """How many connections in this thread's namespace wait for the end of their handshake."""
    tables = (Path(f"/proc/thread-self/net/{name}").read_text() for name in ("tcp", "tcp6"))
    return sum(line.split()[3] == _SYN_RECEIVED for table in tables for line in table.splitlines())


@contextmanager
def segments_to(port=853):
    """Yields a list, which gets the address and flags of each IPv4 segment to that port as the block ends."""
    segments = []
    with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(3)) as tap:
        enlarge_receive_buffer(tap)
        yield segments
        with suppress(BlockingIOError):
            while True:
                data, (_, kind, direction, *_) = tap.recvfrom(64, socket.MSG_DONTWAIT)
                if (kind, direction, data[9]) == (0x0800, socket.PACKET_OUTGOING, socket.IPPROTO_TCP):
                    packet = IP(data)
                    if packet[TCP].dport == port:
                        segments.append((packet.dst, str(packet[TCP].flags)))
