"""The endpoints of a scan's order that one set of exclusions leaves."""

from collections.abc import Callable, Iterator
from ipaddress import IPv4Address, IPv6Address

import numpy as np

from blocklists.addresses import Address
from blocklists.sets import AddressSet
from blocklists.spans import integers
from scanner.targets.arrays import family
from scanner.targets.membership import Membership
from scanner.targets.order import Endpoints, Order
from scanner.targets.permutation import Numbers

_MAX_STRIDE = 1 << 14  # steps computed at once: more would fall out of the CPU's cache
# When an allowlist leaves few endpoints of many, finding the step of each beats walking all steps.
_SPARSE = 1 / 256
_MAX_LISTED = 1 << 21


class AllowedEndpoints:
    def __init__(self, order: Order, excluded: AddressSet) -> None:
        self.excluded = excluded
        self._order = order
        targets = order.settings.targets
        self._memberships = {
            version: Membership(family(excluded, version), family(targets, version)) for version in (4, 6)
        }
        allowed = targets - excluded
        self.count = order.count_endpoints(allowed)
        self._density = max(self.count, 1) / max(order.length, 1)
        few = self._density < _SPARSE and self.count * order.settings.shards <= _MAX_LISTED
        self._listed = self._list_steps(allowed) if few else None

    def stride(self, endpoints: float) -> int:
        """How many steps hold about this many endpoints, or as many as are worth computing at once."""
        if self._listed is None:
            return max(1, int(min(endpoints / self._density, _MAX_STRIDE)))
        return max(1, int(min(endpoints, _MAX_STRIDE) / self._density))

    def between(self, start: int, stop: int) -> list[Endpoints]:
        if self._listed is None:
            steps = np.arange(start, stop, dtype=np.uint64)
        else:
            first, last = self._listed.searchsorted(np.array([start, stop], np.uint64))
            steps = self._listed[first:last]
        return [
            found.where(~self._memberships[found.version].contains(found.addresses))
            for found in self._order.at(steps)
        ]

    def end(self) -> int:
        """The step after the last: the order's length, unless `max_targets` cuts it short."""
        left = self._order.settings.probed_of(self.count)
        if left >= self.count:
            return self._order.length
        for found in self._walk(0, self._order.length):
            steps = np.concatenate([endpoints.steps for endpoints in found])
            if left <= len(steps):
                return int(np.sort(steps)[left - 1]) + 1
            left -= len(steps)
        raise AssertionError("the order holds fewer endpoints than were counted")

    def listing(self, start: int, stop: int) -> Iterator[tuple[Address, int]]:
        """Each address and port, in order."""
        ports = self._order.ports
        for found in self._walk(start, stop):
            rows: list[tuple[int, Address, int]] = []
            for endpoints in found:
                kind: Callable[[int], Address] = IPv4Address if endpoints.version == 4 else IPv6Address
                addresses = map(kind, integers(endpoints.addresses))
                rows += zip(endpoints.steps.tolist(), addresses, endpoints.ports.tolist(), strict=True)
            yield from ((address, ports[place]) for _, address, place in sorted(rows))

    def _walk(self, start: int, stop: int) -> Iterator[list[Endpoints]]:
        stride = self.stride(_MAX_STRIDE)
        return (self.between(step, min(step + stride, stop)) for step in range(start, stop, stride))

    def _list_steps(self, allowed: AddressSet) -> Numbers:
        listed = [np.empty(0, np.uint64)]
        for place, addresses in enumerate(self._order.by_port(allowed)):
            for spans in (addresses.v4, addresses.v6):
                for start in range(0, spans.size, _MAX_STRIDE):
                    ranks = np.arange(start, min(start + _MAX_STRIDE, spans.size), dtype=np.uint64)
                    ours, steps = self._order.locate(spans.at(ranks), np.full_like(ranks, place))
                    listed.append(steps[ours])
        return np.sort(np.concatenate(listed))
