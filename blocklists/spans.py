"""Sorted, disjoint address ranges of one family, in numpy arrays.

IPv4 addresses are `uint32`. IPv6 addresses are big-endian `S16`, which numpy sorts and searches in numeric
order. Taking one element out of such an array drops its trailing zero bytes, so use `integers` for that.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Addresses = NDArray[Any]

V4 = np.dtype(np.uint32)
V6 = np.dtype("S16")


def unpack(packed: bytes | bytearray | memoryview, version: int) -> Addresses:
    """The array for addresses that lie end to end in network byte order."""
    return np.frombuffer(packed, ">u4").astype(V4) if version == 4 else np.frombuffer(packed, V6)


def pack(addresses: Addresses) -> bytes:
    return (addresses.astype(">u4") if addresses.dtype == V4 else addresses).tobytes()


def integers(addresses: Addresses) -> Iterator[int]:
    width = addresses.itemsize
    packed = pack(addresses)
    return (int.from_bytes(packed[start : start + width]) for start in range(0, len(packed), width))


class Spans:
    """`first` and `last` are inclusive. Spans never touch, so equal sets have equal arrays."""

    def __init__(self, first: Addresses, last: Addresses) -> None:
        self.first = first
        self.last = last

    @classmethod
    def merged(cls, first: Addresses, last: Addresses) -> "Spans":
        """From ranges that may nest, overlap and repeat, in any order."""
        if not len(first):
            return cls(first, last)
        # With both ends sorted on their own, a gap lies wherever a start is past the end before it.
        # For byte strings the stable sort merges sorted runs, as a union gives it, in linear time.
        kind: Literal["stable", "quicksort"] = "stable" if first.dtype == V6 else "quicksort"
        first, last = np.sort(first, kind=kind), np.sort(last, kind=kind)
        gap = (first[1:] > last[:-1]) & (first[1:] != _shifted(last[:-1], 1))
        return cls(first[np.append(True, gap)], last[np.append(gap, True)])

    def __len__(self) -> int:
        return len(self.first)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Spans)
            and np.array_equal(self.first, other.first)
            and np.array_equal(self.last, other.last)
        )

    def __or__(self, other: "Spans") -> "Spans":
        if not len(self) or not len(other):
            return self if len(self) else other
        return Spans.merged(np.append(self.first, other.first), np.append(self.last, other.last))

    def __invert__(self) -> "Spans":
        width = self.first.itemsize
        lowest, highest = (np.frombuffer(byte * width, self.first.dtype) for byte in (b"\x00", b"\xff"))
        first = np.append(lowest, _shifted(self.last, 1))
        last = np.append(_shifted(self.first, -1), highest)
        # A span at either end of the address space leaves no gap there.
        start = int(self.contains(lowest)[0])
        stop = len(first) - int(self.contains(highest)[0])
        return Spans(first[start:stop], last[start:stop])

    @cached_property
    def size(self) -> int:
        return _sum(self.last) - _sum(self.first) + len(self)

    def contains(self, addresses: Addresses) -> NDArray[np.bool_]:
        if not len(self):
            return np.zeros(len(addresses), np.bool_)
        span = self.last.searchsorted(addresses)
        inside: NDArray[np.bool_] = (span < len(self)) & (self.first.take(span, mode="clip") <= addresses)
        return inside

    def at(self, indexes: NDArray[np.uint64]) -> Addresses:
        """The addresses with these ranks, counted from 0. The set must hold fewer than 2**63."""
        if len(self) == 1:
            return _shifted(self.first, indexes.astype(np.int64))
        span = self._ranks.searchsorted(indexes, side="right") - 1
        return _shifted(self.first[span], (indexes - self._ranks[span]).astype(np.int64))

    @cached_property
    def _ranks(self) -> NDArray[np.uint64]:
        sizes = _low_half(self.last) - _low_half(self.first) + np.uint64(1)
        return np.cumsum(sizes, dtype=np.uint64) - sizes


def _halves(addresses: Addresses) -> NDArray[np.uint64]:
    return np.ascontiguousarray(addresses).view(">u8").reshape(-1, 2).astype(np.uint64)


def _low_half(addresses: Addresses) -> NDArray[np.uint64]:
    return addresses.astype(np.uint64) if addresses.dtype == V4 else _halves(addresses)[:, 1]


def _shifted(addresses: Addresses, by: int | NDArray[np.int64]) -> Addresses:
    """Adds `by`, wrapping around at the ends of the address space."""
    step = np.atleast_1d(np.asarray(by, np.int64))
    if addresses.dtype == V4:
        return addresses + step.astype(V4)
    high, low = _halves(addresses).T
    moved = low + step.astype(np.uint64)
    high = high + (moved < low) - (step < 0)
    return np.stack([high, moved], axis=1).astype(">u8").view(V6).ravel()


def _sum(addresses: Addresses) -> int:
    words = np.frombuffer(pack(addresses), ">u4").reshape(-1, addresses.itemsize // 4)
    totals = words.sum(axis=0, dtype=np.uint64).tolist()
    return sum(int(total) << (32 * place) for place, total in enumerate(reversed(totals)))
