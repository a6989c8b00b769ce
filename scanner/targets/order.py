"""Which endpoint a shard probes at each step, and at which step it probes an endpoint.

The targets are numbered in address order and cut into blocks of one address per shard. A keyed rotation deals
each block out, so a shard's part of any range can be counted without walking it, and all ports of an address
stay in one shard. The shard then shuffles its (block, port) pairs. A scouted scan has one port here: that of
its SYN.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from blocklists.errors import InputError
from blocklists.sets import AddressSet
from blocklists.spans import V4, Addresses
from scanner.settings import ScanSettings
from scanner.targets.arrays import family, low_bits, sizes, slices
from scanner.targets.permutation import Numbers, Permutation, keyed_numbers, scramble

ORDER_VERSION = 1


@dataclass(frozen=True)
class Endpoints:
    """Of one address family."""

    steps: Numbers
    addresses: Addresses
    ports: Numbers  # places in `ScanSettings.ports`

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def version(self) -> int:
        return 4 if self.addresses.dtype == V4 else 6

    def where(self, keep: NDArray[np.bool_]) -> "Endpoints":
        if keep.all():
            return self
        places = np.flatnonzero(keep)
        return Endpoints(self.steps.take(places), self.addresses.take(places), self.ports.take(places))

    def part(self, start: int, stop: int) -> "Endpoints":
        return Endpoints(self.steps[start:stop], self.addresses[start:stop], self.ports[start:stop])


class Order:
    """Ranges over the targets before exclusions, so a step keeps its meaning when those change."""

    def __init__(self, settings: ScanSettings) -> None:
        if not settings.targets:
            raise InputError("give at least one TARGET, or -i FILE; there is no default target")
        if settings.seed is None:
            raise InputError("--shards needs --seed, the same for every shard, or they will not fit together")
        self.settings = settings
        self._targets = settings.targets
        self._shards = np.uint64(settings.shards)
        self.ports = (settings.scout_port,) if settings.scout else settings.ports
        self._ports = np.uint64(len(self.ports))
        self.length = -(-self._targets.size // settings.shards) * len(self.ports)
        self.packets_per_step = settings.repeat if settings.scout else settings.probes_per_endpoint
        # One for each endpoint and probe that can answer.
        self.responders_per_step = len(settings.probes) * len(settings.ports) // len(self.ports)
        (self._deal_key,) = keyed_numbers(b"deal %d" % settings.seed, 1)
        self._shuffle = Permutation(self.length, b"order %d %d" % (settings.seed, settings.shard))

    def at(self, steps: Numbers) -> list[Endpoints]:
        """The endpoints of these steps, by family. One past the last target, or outside `only`, has none."""
        pairs = self._shuffle.forward(steps)
        blocks = pairs // self._ports
        ports = pairs - blocks * self._ports
        ranks = blocks if self._shards == 1 else blocks * self._shards + self._dealt(blocks)
        found = []
        for version in (4, 6):
            spans = family(self._targets, version)
            if len(spans):
                local = ranks if version == 4 else ranks - np.uint64(self._targets.v4.size)
                inside = Endpoints(steps, local, ports).where(local < np.uint64(spans.size))
                endpoints = Endpoints(inside.steps, spans.at(inside.addresses), inside.ports)
                found.append(endpoints.where(self._is_wanted(endpoints.addresses, endpoints.ports)))
        return found

    def locate(self, addresses: Addresses, ports: Numbers) -> tuple[NDArray[np.bool_], Numbers]:
        """Whether this shard probes each endpoint, and if so at which step."""
        ours = family(self._targets, 4 if addresses.dtype == V4 else 6).contains(addresses)
        if not ours.any():
            return ours, np.zeros(len(addresses), np.uint64)
        blocks, places = np.divmod(self._ranks(addresses), self._shards)
        ours &= (places == self._dealt(blocks)) & self._is_wanted(addresses, ports)
        return ours, self._shuffle.backward((blocks * self._ports + ports) * ours)

    def count(self, addresses: AddressSet) -> int:
        """How many of these targets belong to this shard."""
        if self._shards == 1:
            return addresses.size
        total = 0
        for spans in (*slices(addresses.v4), *slices(addresses.v6)):
            starts = self._ranks(spans.first)
            total += int((self._dealt_below(starts + sizes(spans)) - self._dealt_below(starts)).sum())
        return total

    def by_port(self, addresses: AddressSet) -> list[AddressSet]:
        """For each port, those of the addresses at which it is probed."""
        only = self.settings.only
        if only is None:
            return [addresses] * len(self.ports)
        return [addresses & only.get(port, AddressSet()) for port in self.ports]

    def count_endpoints(self, addresses: AddressSet) -> int:
        if self.settings.only is None:
            return self.count(addresses) * len(self.ports)
        return sum(map(self.count, self.by_port(addresses)))

    def _dealt(self, blocks: Numbers) -> Numbers:
        """The place, within each block, of this shard's address."""
        return (scramble(blocks, self._deal_key) + np.uint64(self.settings.shard)) % self._shards

    def _dealt_below(self, ranks: Numbers) -> Numbers:
        blocks, places = np.divmod(ranks, self._shards)
        below: Numbers = blocks + (self._dealt(blocks) < places)
        return below

    def _ranks(self, addresses: Addresses) -> Numbers:
        version = 4 if addresses.dtype == V4 else 6
        span = family(self._targets, version).last.searchsorted(addresses)
        return low_bits(addresses) + self._rank_offsets[version].take(span, mode="clip")

    @cached_property
    def _rank_offsets(self) -> dict[int, Numbers]:
        offsets = {}
        for version, before in ((4, 0), (6, self._targets.v4.size)):
            spans = family(self._targets, version)
            offsets[version] = ends = np.cumsum(sizes(spans), dtype=np.uint64)
            ends += np.uint64(before)
            ends -= low_bits(spans.last) + np.uint64(1)
        return offsets

    def _is_wanted(self, addresses: Addresses, ports: Numbers) -> NDArray[np.bool_]:
        only = self.settings.only
        wanted = np.full(len(addresses), only is None)
        for place, port in enumerate(self.ports if only else ()):
            if only and port in only:
                here = ports == place
                wanted[here] = family(only[port], 4 if addresses.dtype == V4 else 6).contains(addresses[here])
        return wanted
