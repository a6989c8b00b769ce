"""Puts a link between the command and the hosts, below the sockets, so that TCP's handshake feels it too."""

import os
import random
import select
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from blocklists.errors import DoqscanError
from doqscan.lab.hosts import Host
from doqscan.lab.network import namespace, tun
from doqscan.lab.network.link import Clock, Lane, Link

# The address that the hosts see their clients come from.
CLIENT = "127.54.0.1"
MAX_PACKET = 65535
READS_IN_A_ROW = 64
_SOURCE, _DESTINATION = slice(12, 16), slice(16, 20)  # in an IPv4 header


@contextmanager
def behind(link: Link, hosts: Sequence[Host], seed: int, clock: Clock) -> Iterator[None]:
    """Moves this process to a namespace that the one it leaves can reach only across `link`.

    The relay ends first, then the far device, then the near one. So the namespace, which lasts as long as
    the hosts' sockets, holds only loopback when the kernel takes it down.
    """
    # Only addresses with a host cross the relay, so a fast scan of empty ones cannot swamp it.
    with tun.diverting((host.ip for host in hosts), source=CLIENT) as near:
        if not namespace.seal():
            raise DoqscanError("delay and loss need network namespaces, which this system forbids")
        # Like loopback, refuse every datagram to a closed port, and not one a second.
        namespace.set_ipv4_option("icmp_ratemask", 0)
        # In a process of its own, the relay keeps time while the hosts are busy signing.
        with (
            tun.diverting([CLIENT]) as far,
            tun.forked(lambda ended: _carry(link, hosts, near, far, ended, seed, clock)),
        ):
            yield


def _carry(
    link: Link, hosts: Sequence[Host], near: int, far: int, ended: int, seed: int, clock: Clock
) -> None:
    lanes = {
        device: Lane(link, random.Random(f"{seed} {way}"), clock) for way, device in enumerate((near, far))
    }
    round_trips = {socket.inet_aton(host.ip): link.round_trip_to(host.ip, seed) for host in hosts}
    host_in = {near: _DESTINATION, far: _SOURCE}
    while True:
        times = [due for lane in lanes.values() if (due := lane.next_arrival) is not None]
        # epoll would round the wait up to a millisecond.
        wait = max(min(times) - time.monotonic(), 0.0) if times else None
        readable = select.select([near, far, ended], [], [], wait)[0]
        if ended in readable:
            return
        for device in readable:
            with suppress(BlockingIOError):
                for _ in range(READS_IN_A_ROW):
                    packet = os.read(device, MAX_PACKET)
                    if packet[0] >> 4 != 4:  # the kernel's own IPv6 chatter would start the clock
                        continue
                    lanes[device].enter(packet, time.monotonic(), round_trips.get(packet[host_in[device]]))
        for source, destination in ((near, far), (far, near)):
            for packet in lanes[source].arrivals(time.monotonic()):
                os.write(destination, packet)
