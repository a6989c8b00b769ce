"""Arithmetic on arrays of addresses of either family."""

from collections.abc import Iterator

import numpy as np

from blocklists.sets import AddressSet
from blocklists.spans import V4, Addresses, Spans
from scanner.targets.permutation import Numbers

_SLICE = 1 << 16


def family(addresses: AddressSet, version: int) -> Spans:
    return addresses.v4 if version == 4 else addresses.v6


def as_set(spans: Spans) -> AddressSet:
    return AddressSet(v4=spans) if spans.first.dtype == V4 else AddressSet(v6=spans)


def slices(spans: Spans) -> Iterator[Spans]:
    """Short runs of the spans, so that sums over a long hitlist need little memory."""
    for start in range(0, len(spans), _SLICE):
        yield Spans(spans.first[start : start + _SLICE], spans.last[start : start + _SLICE])


def low_bits(addresses: Addresses) -> Numbers:
    """The last 64 bits of each address: all of an IPv4 one."""
    return (addresses if addresses.dtype == V4 else _words(addresses)[1::2]).astype(np.uint64)


def high_bits(addresses: Addresses) -> Numbers:
    """The first 64 bits of each IPv6 address."""
    return _words(addresses)[::2].astype(np.uint64)


def sizes(spans: Spans) -> Numbers:
    """Of each span; none may hold 2**64 addresses."""
    return low_bits(spans.last) - low_bits(spans.first) + np.uint64(1)


def _words(addresses: Addresses) -> Addresses:
    return np.ascontiguousarray(addresses).view(">u8")
