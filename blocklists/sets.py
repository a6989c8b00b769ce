"""Immutable sets of IPv4 and IPv6 addresses."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, summarize_address_range
from itertools import islice

import numpy as np

from blocklists.addresses import Address, Interval, format_range, parse_interval, unmapped
from blocklists.errors import InputError
from blocklists.spans import Spans, integers, pack, unpack

# The stored form, before compression: this header, then firsts and lasts of IPv4 and of IPv6.
_HEADER = struct.Struct("!BQQ")  # format version, IPv4 spans, IPv6 spans
_FORMAT = 1


def _no_spans(version: int) -> Spans:
    return Spans(unpack(b"", version), unpack(b"", version))


@dataclass(frozen=True, repr=False)
class AddressSet:
    v4: Spans = field(default_factory=lambda: _no_spans(4))
    v6: Spans = field(default_factory=lambda: _no_spans(6))

    @classmethod
    def of(cls, *entries: str | Address | IPv4Network | IPv6Network) -> "AddressSet":
        """From addresses, CIDR blocks and ranges."""
        return cls.from_intervals(parse_interval(str(entry)) for entry in entries)

    @classmethod
    def from_ranges(cls, ranges: Iterable[tuple[Address, Address]]) -> "AddressSet":
        plain = ((unmapped(first), unmapped(last)) for first, last in ranges)
        return cls.from_intervals(Interval(first.version, int(first), int(last)) for first, last in plain)

    @classmethod
    def from_intervals(cls, intervals: Iterable[Interval]) -> "AddressSet":
        singles, ranges = ({4: bytearray(), 6: bytearray()} for _ in range(2))
        for version, first, last in intervals:
            width = 4 if version == 4 else 16
            if first == last:
                singles[version] += first.to_bytes(width)
            else:
                ranges[version] += first.to_bytes(width) + last.to_bytes(width)
        families = []
        for version in (4, 6):
            alone, ends = unpack(singles.pop(version), version), unpack(ranges.pop(version), version)
            firsts = np.append(alone, ends[0::2]) if len(ends) else alone
            lasts = np.append(alone, ends[1::2]) if len(ends) else alone
            del alone, ends
            families.append(Spans.merged_in_place(firsts, lasts))
        return cls(*families)

    @classmethod
    def from_bytes(cls, stored: bytes) -> "AddressSet":
        try:
            data = memoryview(zlib.decompress(stored))
            version, count4, count6 = _HEADER.unpack_from(data)
        except (zlib.error, struct.error):
            raise InputError("the stored address set is damaged") from None
        split = _HEADER.size + 8 * count4
        if version != _FORMAT or len(data) != split + 32 * count6:
            raise InputError("the stored address set is damaged, or from a newer doqscan")
        v4, v6 = unpack(data[_HEADER.size : split], 4), unpack(data[split:], 6)
        return cls(Spans(v4[:count4], v4[count4:]), Spans(v6[:count6], v6[count6:]))

    def to_bytes(self) -> bytes:
        ends = (self.v4.first, self.v4.last, self.v6.first, self.v6.last)
        packer = zlib.compressobj(1)
        header = packer.compress(_HEADER.pack(_FORMAT, len(self.v4), len(self.v6)))
        return b"".join([header, *(packer.compress(pack(end)) for end in ends), packer.flush()])

    @property
    def size(self) -> int:
        return self.v4.size + self.v6.size

    def __bool__(self) -> bool:
        return bool(len(self.v4) or len(self.v6))

    def __hash__(self) -> int:
        return hash(self.size)

    def __contains__(self, address: Address) -> bool:
        address = unmapped(address)
        spans = self.v4 if address.version == 4 else self.v6
        return bool(spans.contains(unpack(address.packed, address.version))[0])

    def __or__(self, other: "AddressSet") -> "AddressSet":
        return AddressSet(self.v4 | other.v4, self.v6 | other.v6)

    def __invert__(self) -> "AddressSet":
        return AddressSet(~self.v4, ~self.v6)

    def __and__(self, other: "AddressSet") -> "AddressSet":
        return AddressSet(self.v4 & other.v4, self.v6 & other.v6)

    def __sub__(self, other: "AddressSet") -> "AddressSet":
        return self & ~other

    def intervals(self) -> Iterator[Interval]:
        for version, spans in ((4, self.v4), (6, self.v6)):
            for first, last in zip(integers(spans.first), integers(spans.last), strict=True):
                yield Interval(version, first, last)

    def ranges(self) -> Iterator[tuple[Address, Address]]:
        return (interval.addresses() for interval in self.intervals())

    def networks(self) -> Iterator[IPv4Network | IPv6Network]:
        for first, last in self.ranges():
            yield from summarize_address_range(first, last)

    def addresses(self) -> Iterator[Address]:
        for version, first, last in self.intervals():
            for number in range(first, last + 1):
                yield IPv4Address(number) if version == 4 else IPv6Address(number)

    def __repr__(self) -> str:
        shown = [repr(format_range(*ends)) for ends in islice(self.ranges(), 9)]
        return f"AddressSet.of({', '.join(shown[:8] + ['...'] * len(shown[8:]))})"
