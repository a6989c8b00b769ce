"""Asks the kernel where it would send each target.

scapy's table merges all routing tables, ignores policy rules and reads a blackhole as a route. So the tables
and rules here only say where the answer may change, and the kernel gives the answer for each stretch.
"""

import errno
import fcntl
import socket
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping
from ipaddress import IPv4Address, IPv6Address, ip_address
from itertools import pairwise
from typing import NamedTuple, Self

from blocklists.addresses import Address, Interval
from blocklists.origin import FAMILIES
from blocklists.sets import AddressSet
from blocklists.spans import unpack
from scanner.targets.arrays import as_set, family

_GET_ROUTE, _GET_RULE = 26, 34
_REQUEST, _DUMP = 0x1, 0x300
_ERROR, _DONE = 2, 3
_DESTINATION, _SOURCE, _INTERFACE, _GATEWAY, _PREFERRED_SOURCE, _VIA = 1, 2, 4, 5, 7, 18
_KINDS = {1: "remote", 2: "local"}  # the others are broadcast, multicast, anycast and refusals
_HEADER = struct.Struct("=IHHII")
_ROUTE = struct.Struct("=BBB4xBI")  # family, bits of destination and source, type, flags
_SIOCGIFFLAGS, _SIOCGIFMTU, _SIOCGIFHWADDR = 0x8913, 0x8921, 0x8927
_UP_AND_RUNNING = 0x41
_ETHERNET = 1


class Route(NamedTuple):
    kind: str  # local, remote, none (no route matches) or refused (a blackhole, a broadcast address)
    interface: str | None = None
    gateway: Address | None = None
    source: Address | None = None


class Link(NamedTuple):
    up: bool  # and with a carrier
    mac: str | None  # None without Ethernet headers
    mtu: int


def read_link(interface: str) -> Link | None:
    """None if there is no such interface."""
    request = struct.pack("16s24x", interface.encode(errors="replace"))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
        try:
            flags, mtu, hardware = (
                fcntl.ioctl(control, code, request)[16:]
                for code in (_SIOCGIFFLAGS, _SIOCGIFMTU, _SIOCGIFHWADDR)
            )
        except OSError:
            return None
    up = struct.unpack_from("H", flags)[0] & _UP_AND_RUNNING == _UP_AND_RUNNING
    mac = hardware[2:8].hex(":") if struct.unpack_from("H", hardware)[0] == _ETHERNET else None
    return Link(up, mac, struct.unpack_from("i", mtu)[0])


class Router:
    """Routes as they are from `sources` and, for what is not on this machine, through `interface`."""

    def __init__(self, interface: str | None = None, sources: Mapping[int, Address] | None = None) -> None:
        self._interface = interface
        self._sources = sources or {}
        self._netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._netlink.close()

    def route(self, address: Address) -> Route:
        route = self._ask(address, None)
        if self._interface and route.kind in ("remote", "none") and route.interface != self._interface:
            return self._ask(address, self._interface)
        return route

    def partition(self, targets: AddressSet, version: int) -> dict[Route, AddressSet]:
        """The targets of one family, by their route."""
        spans = family(targets, version)
        if not len(spans):
            return {}
        kind = IPv4Address if version == 4 else IPv6Address
        stretches = defaultdict(list)
        for start, stop in pairwise(sorted(self._edges(version))):
            ends = unpack(kind(start).packed + kind(stop - 1).packed, version)
            if spans.last.searchsorted(ends[:1]) < spans.first.searchsorted(ends[1:], side="right"):
                stretches[self.route(kind(start))].append(Interval(version, start, stop - 1))
        if len(stretches) == 1:  # the usual case, and cutting up a long hitlist is slow
            return dict.fromkeys(stretches, as_set(spans))
        return {route: targets & AddressSet.from_intervals(found) for route, found in stretches.items()}

    def _edges(self, version: int) -> set[int]:
        bits = 32 if version == 4 else 128
        # The kernel treats these apart, whatever its tables say.
        special = AddressSet.of("0.0.0.0", "224.0.0.0/4", "255.255.255.255", "::", "ff00::/8")
        edges = {0, 1 << bits}
        edges.update(
            edge for v, first, last in special.intervals() if v == version for edge in (first, last + 1)
        )
        for table in (_GET_ROUTE, _GET_RULE):
            for message in self._request(table, _DUMP, _ROUTE.pack(FAMILIES[version], 0, 0, 0, 0)):
                destination = _attributes(message).get(_DESTINATION)
                if destination and message[0] == FAMILIES[version]:
                    size = 1 << (bits - message[1])
                    start = int.from_bytes(destination) & -size
                    edges |= {start, start + size}
        return edges

    def _ask(self, address: Address, interface: str | None) -> Route:
        if address.is_unspecified or address.is_multicast:
            return Route("refused")  # the kernel would take the first for this machine
        asked = {_DESTINATION: address.packed}
        if source := self._sources.get(address.version):
            asked[_SOURCE] = source.packed
        bits = address.max_prefixlen
        try:
            if interface:
                asked[_INTERFACE] = struct.pack("I", socket.if_nametoindex(interface))
            body = _ROUTE.pack(FAMILIES[address.version], bits, bits * (_SOURCE in asked), 0, 0)
            body += b"".join(struct.pack("HH", len(data) + 4, name) + data for name, data in asked.items())
            (message,) = self._request(_GET_ROUTE, 0, body)
            return _parse_route(message)
        except OSError as error:
            return Route("none" if error.errno in (errno.ENETUNREACH, errno.ENODEV, None) else "refused")

    def _request(self, kind: int, flags: int, body: bytes) -> Iterator[bytes]:
        self._netlink.send(_HEADER.pack(_HEADER.size + len(body), kind, _REQUEST | flags, 0, 0) + body)
        while True:
            data, offset = self._netlink.recv(1 << 16), 0
            while offset < len(data):
                length, answer = _HEADER.unpack_from(data, offset)[:2]
                message = data[offset + _HEADER.size : offset + length]
                if answer == _ERROR and not flags:
                    raise OSError(-struct.unpack_from("i", message)[0], "no route")
                if answer in (_ERROR, _DONE):  # a kernel without policy routing has no rules to list
                    return
                yield message
                if not flags:
                    return
                offset += length + 3 & ~3


def _parse_route(message: bytes) -> Route:
    kind = _KINDS.get(_ROUTE.unpack_from(message)[3], "refused")
    if kind != "remote":
        return Route(kind)
    found = _attributes(message)
    gateway = found.get(_GATEWAY) or found.get(_VIA, b"")[2:]
    asked = found.get(_SOURCE, b"")  # IPv6 returns zeros if we named none
    source = asked if any(asked) else found.get(_PREFERRED_SOURCE)
    interface = socket.if_indextoname(struct.unpack("I", found[_INTERFACE])[0])
    return Route(
        kind, interface, ip_address(gateway) if gateway else None, ip_address(source) if source else None
    )


def _attributes(message: bytes) -> dict[int, bytes]:
    found, offset = {}, _ROUTE.size
    while offset + 4 <= len(message):
        length, name = struct.unpack_from("HH", message, offset)
        found[name] = message[offset + 4 : offset + length]
        offset += max(length + 3 & ~3, 4)
    return found
