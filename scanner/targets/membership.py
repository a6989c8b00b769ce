"""Tests IPv4 addresses against a long list several times faster than a binary search does."""

import numpy as np
from numpy.typing import NDArray

from blocklists.spans import V4, Addresses, Spans

_BUCKET_BITS = 20  # a table of 1 MiB
_LONG = 256  # spans
_MIXED, _INSIDE = 1, 2  # and 0: outside


class Membership:
    """Cuts the range of the targets into buckets. Only one that a span starts or ends in needs a search."""

    def __init__(self, spans: Spans, targets: Spans) -> None:
        self._spans = spans
        self._table = None
        if spans.first.dtype == V4 and len(spans) > _LONG and len(targets):
            self._base = targets.first[0]
            width = int(targets.last[-1]) - int(self._base)
            self._shift = max(width.bit_length() - _BUCKET_BITS, 0)
            self._table = self._classify((width >> self._shift) + 1)

    def contains(self, targets: Addresses) -> NDArray[np.bool_]:
        if self._table is None:
            return self._spans.contains(targets)
        kinds = self._table.take((targets - self._base) >> self._shift)
        inside: NDArray[np.bool_] = kinds == _INSIDE
        mixed = np.flatnonzero(kinds == _MIXED)
        inside[mixed] = self._spans.contains(targets.take(mixed))
        return inside

    def _classify(self, buckets: int) -> NDArray[np.uint8]:
        starts = (np.arange(buckets, dtype=V4) << self._shift) + self._base
        table = self._spans.contains(starts).view(np.uint8) * np.uint8(_INSIDE)
        ends = np.append(self._spans.first, self._spans.last)
        cut = (ends[ends >= self._base] - self._base) >> self._shift
        table[cut[cut < buckets]] = _MIXED
        return table
