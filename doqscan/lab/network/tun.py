"""Makes a tun device, routes loopback addresses into it without the `ip` program, and ends it in order."""

import fcntl
import os
import socket
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

from blocklists.errors import DoqscanError

TUN = "/dev/net/tun"
QUEUE_PACKETS = 20_000

# From linux/if_tun.h, netlink.h, rtnetlink.h, if_link.h and ip.h.
TUNSETIFF, IFF_TUN, IFF_NO_PI, IFF_UP = 0x400454CA, 0x1, 0x1000, 0x1
NLM_F_REQUEST, NLM_F_ACK, NLM_F_REPLACE, NLM_F_CREATE = 0x1, 0x4, 0x100, 0x400
RTM_SETLINK, RTM_NEWROUTE = 19, 24
IFLA_TXQLEN, IFLA_AF_SPEC, IFLA_INET_CONF, ROUTE_LOCALNET = 13, 26, 1, 26
RTA_DST, RTA_OIF, RTA_PREFSRC = 1, 4, 7
RT_TABLE_LOCAL, RTPROT_STATIC, RT_SCOPE_LINK, RTN_UNICAST = 255, 4, 253, 1


@contextmanager
def diverting(addresses: Iterable[str], source: str | None = None) -> Iterator[int]:
    """A descriptor that carries the packets to and from `addresses`, which may be CIDR blocks.

    The device and its routes end with the block, so a process that is forked in it must end first.
    """
    with ExitStack() as stack:
        try:
            device = stack.enter_context(open(TUN, "r+b", buffering=0)).fileno()
            os.set_blocking(device, False)
            _set_up(device, addresses, source)
        except OSError as error:
            raise DoqscanError(f"delay, loss and blocks need access to {TUN}: {error.strerror}") from None
        yield device


@contextmanager
def forked(carry: Callable[[int], None]) -> Iterator[None]:
    """Calls `carry` in a child, with a descriptor that becomes readable when it is to return."""
    ended, alive = os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.close(alive)
            carry(ended)
        finally:
            os._exit(0)
    try:
        yield
    finally:
        os.write(alive, b".")  # closing would not do, since a process forked later holds the pipe too
        os.waitpid(child, 0)
        os.close(alive)
        os.close(ended)


def _set_up(device: int, addresses: Iterable[str], source: str | None) -> None:
    named = fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", b"lab%d", IFF_TUN | IFF_NO_PI))
    index = socket.if_nametoindex(named[:16].rstrip(b"\0").decode())
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        _request(kernel, RTM_SETLINK, 0, _link_up(index))
        for address in addresses:
            _request(kernel, RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, _route(index, address, source))


def _link_up(index: int) -> bytes:
    # Without route_localnet the kernel lets no 127.0.0.0/8 address cross a device other than lo.
    settings = _attribute(IFLA_INET_CONF, _attribute(ROUTE_LOCALNET, struct.pack("I", 1)))
    return (
        struct.pack("BxHiII", socket.AF_UNSPEC, 0, index, IFF_UP, IFF_UP)
        + _attribute(IFLA_TXQLEN, struct.pack("I", QUEUE_PACKETS))
        + _attribute(IFLA_AF_SPEC, _attribute(socket.AF_INET, settings))
    )


def _route(index: int, address: str, source: str | None) -> bytes:
    # Only in the local table does a host route beat loopback's claim to all of 127.0.0.0/8.
    kind = (RT_TABLE_LOCAL, RTPROT_STATIC, RT_SCOPE_LINK, RTN_UNICAST)
    address, _, bits = address.partition("/")
    return (
        struct.pack("8BI", socket.AF_INET, int(bits or 32), 0, 0, *kind, 0)
        + _attribute(RTA_DST, socket.inet_aton(address))
        + _attribute(RTA_OIF, struct.pack("I", index))
        + (_attribute(RTA_PREFSRC, socket.inet_aton(source)) if source else b"")
    )


def _attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("HH", 4 + len(value), kind) + value


def _request(kernel: socket.socket, kind: int, flags: int, body: bytes) -> None:
    kernel.send(struct.pack("IHHII", 16 + len(body), kind, NLM_F_REQUEST | NLM_F_ACK | flags, 0, 0) + body)
    (error,) = struct.unpack_from("i", kernel.recv(4096), 16)
    if error:
        raise OSError(-error, os.strerror(-error))
