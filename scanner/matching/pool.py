"""Finished probes, each with its own connection IDs, and the keyed choice of one for each endpoint.

Encrypting a probe per target would cap the rate. A reply is instead tied to its sender by the 12 bits that
pick the entry, and to this scan by the entry's secret 64-bit ID.
"""

import hashlib

import numpy as np

from blocklists.spans import V4, Addresses
from scanner.probes.kinds import ID_SIZE, PROBES, signature
from scanner.probes.payloads import Payloads
from scanner.settings import ScanSettings
from scanner.targets.arrays import high_bits, low_bits
from scanner.targets.permutation import Numbers, keyed_numbers, scramble

_BITS = 12
ENTRIES = 1 << _BITS  # for each kind of probe


class Pool:
    """A row is an entry of one kind: the kind's place in `settings.probes` times ENTRIES, plus the entry."""

    def __init__(self, settings: ScanSettings, key: bytes, contact: str | None) -> None:
        self._kinds = [PROBES[name] for name in settings.probes]
        self._repeat = settings.repeat
        self._signature = signature(contact)
        self.rows = len(self._kinds) * ENTRIES
        self._ids = hashlib.shake_128(b"ids" + key).digest(self.rows * 2 * ID_SIZE)
        (self._key,) = keyed_numbers(b"entries" + key, 1)
        # A server drops an ID that it has just seen, and may own many addresses. Whole /24s lie between the
        # entries for its ports and attempts, so the first 16 of those share no ID within a /24.
        slots = np.arange(len(settings.ports) * settings.repeat, dtype=np.uint64)
        self._offsets = (slots % 16 * 256 + slots // 16).reshape(-1, settings.repeat)
        self._first_rows = np.arange(len(self._kinds), dtype=np.uint64) * ENTRIES
        self.payloads = Payloads(self.rows)
        self._built = np.zeros(self.rows, np.bool_)
        self._missing = self.rows

    def entries(self, addresses: Addresses, ports: Numbers) -> Numbers:
        """For each endpoint, the entry of each attempt."""
        low = low_bits(addresses)
        prefixes = low >> np.uint64(_BITS)
        if addresses.dtype != V4:
            prefixes += scramble(high_bits(addresses), self._key) << np.uint64(32)
        low += scramble(prefixes, self._key)
        return (low[:, None] + self._offsets.take(ports.view(np.int64), axis=0)) & np.uint64(ENTRIES - 1)

    def rows_for(self, addresses: Addresses, ports: Numbers) -> Numbers:
        """The rows of all probes to each endpoint in turn. They are built on first use."""
        rows = (self.entries(addresses, ports).reshape(-1, 1) + self._first_rows).ravel()
        if self._missing:
            self.build(set(rows[~self._built[rows]].tolist()))
        return rows

    def build(self, rows: set[int] | range) -> None:
        for row in rows:
            self.payloads.put(row, self._kinds[row // ENTRIES].build(*self.ids(row), self._signature))
            self._built[row] = True
        self._missing = self.rows - int(self._built.sum())

    def ids(self, row: int) -> tuple[bytes, bytes]:
        """The destination ID and the source ID."""
        start = row * 2 * ID_SIZE
        return self._ids[start : start + ID_SIZE], self._ids[start + ID_SIZE : start + 2 * ID_SIZE]

    def close(self, row: int, server_id: bytes) -> bytes | None:
        """The datagram that frees what this probe made the server keep, if it made it keep anything."""
        close = self._kinds[row // ENTRIES].close
        return close and close(*self.ids(row), server_id)
