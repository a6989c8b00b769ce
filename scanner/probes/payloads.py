"""Datagrams that lie at fixed places in memory, so that a batch can point at them instead of copying them."""

import numpy as np
from numpy.typing import NDArray

from scanner.probes.kinds import PROBE_SIZE

_STRIDE = -(-PROBE_SIZE // 64) * 64  # each starts a cache line


class Payloads:
    def __init__(self, rows: int) -> None:
        memory = np.zeros(rows * _STRIDE + 64, np.uint8)
        self._memory = memory[-memory.ctypes.data % 64 :]
        self._base = np.uint64(self._memory.ctypes.data)
        self._view = self._memory.data
        self._sums = np.zeros(rows, np.uint32)
        self._unsummed: set[int] = set()

    def put(self, row: int, datagram: bytes) -> None:
        self._view[row * _STRIDE : row * _STRIDE + PROBE_SIZE] = datagram
        self._unsummed.add(row)

    def get(self, row: int) -> bytes:
        return bytes(self._view[row * _STRIDE : row * _STRIDE + PROBE_SIZE])

    def pointers(self, rows: NDArray[np.uint64]) -> NDArray[np.uint64]:
        return rows * np.uint64(_STRIDE) + self._base

    def sums(self, rows: NDArray[np.uint64]) -> NDArray[np.uint32]:
        """The sum of each one's 16-bit words, for the UDP checksum."""
        if self._unsummed:
            words = self._memory[: len(self._sums) * _STRIDE].view(">u2").reshape(len(self._sums), -1)
            fresh = list(self._unsummed)
            self._sums[fresh] = words[fresh].sum(axis=1, dtype=np.uint32)
            self._unsummed.clear()
        return self._sums.take(rows.view(np.int64))
