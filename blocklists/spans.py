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

_SLICE = 1 << 16  # spans at a time, where arithmetic on all at once would take ten times their memory


def unpack(packed: bytes | bytearray | memoryview, version: int) -> Addresses:
    """The array for addresses that lie end to end in network byte order."""
    return np.frombuffer(packed, ">u4").astype(V4) if version == 4 else np.frombuffer(packed, V6)


def pack(addresses: Addresses) -> bytes:
    return (addresses.astype(">u4") if addresses.dtype == V4 else addresses).tobytes()


def integers(addresses: Addresses) -> Iterator[int]:
    width = addresses.itemsize
    for part in _slices(len(addresses)):
        packed = pack(addresses[part])
        yield from (int.from_bytes(packed[start : start + width]) for start in range(0, len(packed), width))


class Spans:
    """`first` and `last` are inclusive. Spans never touch, so equal sets have equal arrays.

    The arrays are never written to. For scattered single addresses, as in a hitlist, they may be one array.
    """

    def __init__(self, first: Addresses, last: Addresses) -> None:
        self.first = first
        self.last = last

    @classmethod
    def merged(cls, first: Addresses, last: Addresses) -> "Spans":
        """From ranges that may nest, overlap and repeat, in any order."""
        return cls.merged_in_place(first.copy(), last.copy())

    @classmethod
    def merged_in_place(cls, first: Addresses, last: Addresses) -> "Spans":
        """The same with less memory: it sorts the arrays, which may be one, and may keep them."""
        # With both ends sorted on their own, a gap lies wherever a start is past the end before it.
        # For byte strings the stable sort merges sorted runs, as a union gives it, in linear time.
        kind: Literal["stable", "quicksort"] = "stable" if first.dtype == V6 else "quicksort"
        first.sort(kind=kind)
        last.sort(kind=kind)
        gap = (first[1:] > last[:-1]) & (first[1:] != _shifted(last[:-1], 1))
        if gap.all():
            return cls(first, last)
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
        return Spans.merged_in_place(np.append(self.first, other.first), np.append(self.last, other.last))

    def __and__(self, other: "Spans") -> "Spans":
        many, few = (self, other) if len(self) >= len(other) else (other, self)
        parts = [(many.first[:0], many.last[:0])]
        whole = True
        for part in _slices(len(many)):
            first, last = many.first[part], many.last[part]
            ends = few._within(first, last)
            if np.array_equal(ends[0], first) and np.array_equal(ends[1], last):
                ends = first, last  # views, which cost nothing
            else:
                whole = False
            parts.append(ends)
        return many if whole else Spans(*map(np.concatenate, zip(*parts, strict=True)))

    def _within(self, first: Addresses, last: Addresses) -> tuple[Addresses, Addresses]:
        """The parts of these spans that lie in other spans."""
        start = self.last.searchsorted(first)
        counts = self.first.searchsorted(last, side="right") - start
        theirs = np.repeat(np.arange(len(first)), counts)
        ours = np.arange(len(theirs)) + (start - (counts.cumsum() - counts))[theirs]
        first, last, low, high = first[theirs], last[theirs], self.first[ours], self.last[ours]
        return np.where(first > low, first, low), np.where(last < high, last, high)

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
        sizes = _low_half(self.last) - _low_half(self.first)
        sizes += np.uint64(1)
        ranks = np.cumsum(sizes, dtype=np.uint64)
        ranks -= sizes
        return ranks


def _slices(length: int) -> Iterator[slice]:
    return (slice(start, start + _SLICE) for start in range(0, length, _SLICE))


def _halves(addresses: Addresses) -> NDArray[np.uint64]:
    return np.ascontiguousarray(addresses).view(">u8").reshape(-1, 2).astype(np.uint64)


def _low_half(addresses: Addresses) -> NDArray[np.uint64]:
    return (
        addresses.astype(np.uint64)
        if addresses.dtype == V4
        else np.ascontiguousarray(addresses).view(">u8")[1::2].astype(np.uint64)
    )


def _shifted(addresses: Addresses, by: int | NDArray[np.int64]) -> Addresses:
    """Adds `by`, wrapping around at the ends of the address space."""
    step = np.atleast_1d(np.asarray(by, np.int64))
    if addresses.dtype == V4:
        return addresses + step.astype(V4)
    if len(addresses) > _SLICE and isinstance(by, int):
        shifted = np.empty_like(addresses)
        for part in _slices(len(addresses)):
            shifted[part] = _shifted(addresses[part], by)
        return shifted
    high, low = _halves(addresses).T
    moved = low + step.astype(np.uint64)
    high = high + (moved < low) - (step < 0)
    return np.stack([high, moved], axis=1).astype(">u8").view(V6).ravel()


def _sum(addresses: Addresses) -> int:
    words = addresses if addresses.dtype == V4 else np.ascontiguousarray(addresses).view(">u4")
    words = words.reshape(-1, addresses.itemsize // 4)
    totals = words.sum(axis=0, dtype=np.uint64).tolist()
    return sum(int(total) << (32 * place) for place, total in enumerate(reversed(totals)))
