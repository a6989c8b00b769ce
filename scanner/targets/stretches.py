"""A set of steps in a scan's order, kept as the stretches that they form."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable

Stretch = tuple[int, int]  # the first step, and the one after the last


class Stretches:
    def __init__(self, stretches: Iterable[Stretch] = ()) -> None:
        self._edges: list[int] = []  # a start at each even place, and its stop after it
        for start, stop in stretches:
            self.mark(start, stop)

    def __bool__(self) -> bool:
        return bool(self._edges)

    def __contains__(self, step: int) -> bool:
        return bool(bisect_right(self._edges, step) % 2)

    def mark(self, start: int, stop: int, inside: bool = True) -> None:
        """Adds these steps, or takes them out."""
        if start < stop:
            low, high = bisect_left(self._edges, start), bisect_right(self._edges, stop)
            self._edges[low:high] = [start] * (low % 2 != inside) + [stop] * (high % 2 != inside)

    def within(self, start: int = 0, stop: int = 2**63) -> list[Stretch]:
        low, high = bisect_right(self._edges, start), bisect_left(self._edges, stop)
        edges = [start] * (low % 2) + self._edges[low:high] + [stop] * (high % 2) if start < stop else []
        return list(zip(edges[::2], edges[1::2], strict=True))

    def count(self, start: int = 0, stop: int = 2**63) -> int:
        return sum(last - first for first, last in self.within(start, stop))

    def following(self, step: int) -> Stretch | None:
        """The first stretch from this step on."""
        place = bisect_right(self._edges, step)
        if place == len(self._edges):
            return None
        return max(step, self._edges[place & ~1]), self._edges[place | 1]
