"""Reads one address, block or range as people spell it."""

import math
import re
import socket
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from blocklists.errors import InputError

Address = IPv4Address | IPv6Address

BITS = {4: 32, 6: 128}
DASHES = "-\u2010\u2011\u2012\u2013\u2014\u2212"  # must come first in a regular expression's [...]
_DASH = re.compile(f"[{DASHES}]")
_WIDE = re.compile(f"[{DASHES}*xX]")
_DOTTED = re.compile(r"[0-9]+(\.[0-9]*)*")
_NAME = re.compile(r"(?=.*[^\W\d])[\w-]+(\.[\w-]+)*\.?")
_OCTETS = re.compile(
    r"\.".join([rf"([*xX]|[0-9]{{1,3}}(?:[{DASHES}][0-9]{{1,3}})?)"] * 4)
)  # as nmap has them
_MAPPED = 0xFFFF  # the upper 96 bits of ::ffff:0:0/96


class Interval(NamedTuple):
    """An inclusive range as integers, which cost far less than address objects."""

    version: int
    first: int
    last: int

    def addresses(self) -> tuple[Address, Address]:
        family = IPv4Address if self.version == 4 else IPv6Address
        return family(self.first), family(self.last)

    def holds(self, other: "Interval") -> bool:
        return self.version == other.version and self.first <= other.first and other.last <= self.last


def unmapped(address: Address) -> Address:
    """The IPv4 address that an IPv4-mapped one stands for, and any other address as it is."""
    if isinstance(address, IPv6Address) and address.ipv4_mapped is not None:
        return address.ipv4_mapped
    return address


def parse_address(text: str) -> Address:
    version, number = _number(text.strip())
    return IPv4Address(number) if version == 4 else unmapped(IPv6Address(number))


def parse_range(text: str) -> tuple[Address, Address]:
    """The first and last address of an address, a CIDR block or a range."""
    return parse_interval(text).addresses()


def parse_interval(text: str) -> Interval:
    text = text.strip()
    if "/" in text:
        version, first, last = _block(text)
    elif _WIDE.search(text) and (octets := _OCTETS.fullmatch(text)):
        version, first, last = _octets(text, octets.groups())
    elif _DASH.search(text) and not _NAME.fullmatch(text):
        version, first, last = _range(text)
    else:
        version, first = _number(text)
        last = first
    if version == 6 and first >> 32 == last >> 32 == _MAPPED:
        return Interval(4, first & 0xFFFFFFFF, last & 0xFFFFFFFF)
    return Interval(version, first, last)


def plain_range(start: str, end: str) -> Interval | None:
    """Quick, for the rows of long tables. None unless both are addresses as a program writes them."""
    version, family = (6, socket.AF_INET6) if ":" in start else (4, socket.AF_INET)
    try:
        first = int.from_bytes(socket.inet_pton(family, start))
        last = int.from_bytes(socket.inet_pton(family, end))
    except (OSError, ValueError):
        return None
    return Interval(version, first, last) if first <= last and first >> 32 != _MAPPED else None


def block_at(version: int, number: int, host_bits: int) -> Interval:
    hosts = (1 << host_bits) - 1
    return Interval(version, number & ~hosts, number | hosts)


def masked_bits(mask: int) -> int | None:
    """The host bits of an IPv4 netmask or wildcard mask. None if it has gaps."""
    gapless = (hosts for hosts in (mask ^ 0xFFFFFFFF, mask) if not hosts & (hosts + 1))
    return next((hosts.bit_length() for hosts in gapless), None)


def format_range(first: Address, last: Address) -> str:
    """The shortest spelling: an address, a CIDR block, or else a range."""
    size = int(last) - int(first) + 1
    if size == 1:
        return str(first)
    if size.bit_count() == 1 and int(first) % size == 0:
        return f"{first}/{first.max_prefixlen - size.bit_length() + 1}"
    return f"{first}-{last}"


def quoted(text: str) -> str:
    """Input as a message may show it: short, and without control characters."""
    text = text if len(text) <= 100 else text[:100] + "..."
    return text if text.isprintable() and text else ascii(text)


def first_few(names: Sequence[str], most: int) -> str:
    """Such as "a, b and 3 more"."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def _block(text: str) -> tuple[int, int, int]:
    if "://" in text:
        raise InputError(
            f"{quoted(text)} is not an IP address; only `verify` and `measure` take URLs and names"
        )
    address, _, mask = (part.strip() for part in text.partition("/"))
    version, number = _number(address)
    bits = BITS[version]
    if mask.isascii() and mask.isdigit() and len(mask) <= 3 and int(mask) <= bits:
        hosts = (1 << (bits - int(mask))) - 1
    elif version == 4 and mask.count(".") == 3:
        if _DASH.search(mask):
            raise InputError(f"{quoted(text)} is a range of blocks; write its first and its last address")
        if (host_bits := masked_bits(_ipv4(mask))) is None:
            raise InputError(f"{quoted(text)} has a netmask with gaps; write a prefix length such as /24")
        hosts = (1 << host_bits) - 1
    else:
        raise InputError(f"{quoted(text)} needs a prefix length from 0 to {bits}")
    return version, number & ~hosts, number | hosts


def _octets(text: str, octets: tuple[str, ...]) -> tuple[int, int, int]:
    ends = [["0", "255"] if octet in "*xX" else _DASH.split(octet) for octet in octets]
    first, last = (_ipv4(".".join(end[side] for end in ends)) for side in (0, -1))
    counts = [int(end[-1]) - int(end[0]) + 1 for end in ends]
    if min(counts) < 1:
        raise InputError(f"{quoted(text)} runs backwards; put the lower number first")
    if math.prod(counts) != last - first + 1:
        raise InputError(f"{quoted(text)} is not one unbroken range; write each part on a line of its own")
    return 4, first, last


def _range(text: str) -> tuple[int, int, int]:
    start, end = (part.strip() for part in _DASH.split(text, maxsplit=1))
    if not start or not end or end.isdigit():
        raise InputError(f"{quoted(text)} is an incomplete range; write both addresses in full")
    first, last = parse_address(start), parse_address(end)
    if first.version != last.version:
        raise InputError(f"{quoted(text)} mixes IPv4 and IPv6")
    if int(first) > int(last):
        raise InputError(f"{quoted(text)} runs backwards; put the lower address first")
    return first.version, int(first), int(last)


def _number(text: str) -> tuple[int, int]:
    if ":" not in text:
        return 4, _ipv4(text)
    bare = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    try:
        return 6, int.from_bytes(socket.inet_pton(socket.AF_INET6, bare))
    except (OSError, ValueError):
        if re.fullmatch(r"([0-9.]+|\[.*\]):[0-9]+", text):
            raise InputError(f"{quoted(text)} has a port; give the address alone") from None
        raise InputError(f"{quoted(text)} is not an IP address") from None


def _ipv4(text: str) -> int:
    try:
        return int.from_bytes(socket.inet_pton(socket.AF_INET, text))  # refuses any leading zero
    except (OSError, ValueError):
        pass
    if not _DOTTED.fullmatch(text):
        hint = "; names are never looked up" if _NAME.fullmatch(text) else ""
        raise InputError(f"{quoted(text)} is not an IP address{hint}")
    if text.isdigit() and len(text) > 3:
        raise InputError(
            f"{quoted(text)} is an integer, and tools differ on its byte order; write the four numbers"
        )
    parts = text.split(".")
    if len(parts) != 4 or not all(parts):
        raise InputError(f"{quoted(text)} is not an IP address: it needs four numbers")
    for part in parts:
        if len(part) > 3 or int(part) > 255:
            raise InputError(f"{quoted(text)} is not an IP address: {quoted(part)} is not from 0 to 255")
        if part.startswith("0") and int(part) > 7:
            octal = "an error" if "8" in part or "9" in part else int(part, 8)
            raise InputError(
                f"{text} is ambiguous ({part} is {octal} to ZMap and {int(part)} to masscan); "
                "remove the leading zero"
            )
    return int.from_bytes(bytes(map(int, parts)))
