"""Test hosts in a second namespace, behind a veth pair. Neither side has any other way out."""

import ctypes
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from scapy.layers.inet6 import IPv6  # noqa: F401  (so that Ether knows both families)
from scapy.layers.l2 import Ether

from doqscan.lab.network.namespace import CLONE_NEWNET
from scanner.network.routes import read_link
from tests.devices import may_make_devices
from tests.waiting import eventually

NEAR, NEAR6, GATEWAY, GATEWAY6 = "198.18.0.1", "2001:db8::1", "198.18.0.2", "2001:db8::2"
GATEWAY_MAC = "02:00:00:00:00:02"
# The far side owns every address in these.
HOSTS, HOSTS6 = "198.19.0.0/16", "2001:db8:1::/64"


def ip(commands):
    assert may_make_devices(), "ask for the fixture `devices`"
    subprocess.run(["ip", "-batch", "-"], input=commands, text=True, check=True)


@contextmanager
def far_side():
    """Yields `there(function, *arguments)`, which calls the function in the far namespace."""
    with ThreadPoolExecutor(1) as thread:

        def there(function, *arguments):
            return thread.submit(function, *arguments).result()

        assert there(ctypes.CDLL(None).unshare, CLONE_NEWNET) == 0
        far = there(threading.get_native_id)
        ip(f"link add near type veth peer name far address {GATEWAY_MAC} netns {far}")
        try:
            there(ip, _addresses("far", GATEWAY, GATEWAY6) + "link set lo up\n")
            there(ip, f"route add local {HOSTS} dev lo\nroute add local {HOSTS6} dev lo")
            ip(
                _addresses("near", NEAR, NEAR6)
                + f"route add {HOSTS} via {GATEWAY}\nroute add {HOSTS6} via {GATEWAY6}"
            )
            eventually(lambda: read_link("near").up and there(read_link, "far").up)
            yield there
        finally:
            ip("link del near")


def _addresses(name, four, six):
    return f"addr add {four}/24 dev {name}\naddr add {six}/64 dev {name} nodad\nlink set {name} up\n"


@contextmanager
def capturing(there):
    """Yields a list, which gets every frame that reached the far side when the block ends."""
    frames = []
    with there(socket.socket, socket.AF_PACKET, socket.SOCK_RAW, 0) as tap:
        tap.setsockopt(socket.SOL_SOCKET, 33, 64 << 20)  # SO_RCVBUFFORCE
        there(tap.bind, ("far", 3))
        yield frames
        with suppress(BlockingIOError):
            while True:
                frame, (_, _, direction, *_) = tap.recvfrom(2048, socket.MSG_DONTWAIT)
                if direction != socket.PACKET_OUTGOING:
                    frames.append(Ether(frame))
