"""A keyed shuffle of 0..size-1 that can be computed at any place, in either direction, without a table."""

import hashlib
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.uint64]

_ROUNDS = 4


def keyed_numbers(key: bytes, count: int) -> list[int]:
    """64-bit numbers that depend on the key alone, on any machine and with any numpy."""
    numbers: list[int] = np.frombuffer(hashlib.shake_128(key).digest(8 * count), "<u8").tolist()
    return numbers


def scramble(numbers: Numbers, key: int) -> Numbers:
    """A keyed 32-bit hash of each number."""
    mixed = (numbers ^ np.uint64(key)) * np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(32)
    return (mixed * np.uint64(key | 1)) >> np.uint64(32)


class Permutation:
    """Shuffles the next power of two, and shuffles again whatever lands outside (cycle walking).

    Each round multiplies by an odd number, adds, and folds the high half onto the low: all three can be
    undone. Checkpoints hold places in this order, so a change here needs a new `ORDER_VERSION`.
    """

    def __init__(self, size: int, key: bytes) -> None:
        bits = max(size - 1, 1).bit_length()
        self._size = np.uint64(size)
        self._mask = np.uint64((1 << bits) - 1)
        self._half = np.uint64((bits + 1) // 2)
        numbers = keyed_numbers(key, 2 * _ROUNDS)
        self._rounds = [
            (np.uint64(factor | 1), np.uint64(pow(factor | 1, -1, 1 << 64)), np.uint64(offset))
            for factor, offset in zip(numbers[::2], numbers[1::2], strict=True)
        ]

    def forward(self, places: Numbers) -> Numbers:
        return self._walk(self._shuffle, places)

    def backward(self, values: Numbers) -> Numbers:
        return self._walk(self._unshuffle, values)

    def _walk(self, step: Callable[[Numbers], Numbers], numbers: Numbers) -> Numbers:
        numbers = step(numbers.copy())
        outside = np.flatnonzero(numbers >= self._size)
        while len(outside):
            numbers[outside] = moved = step(numbers[outside])
            outside = outside.compress(moved >= self._size)
        return numbers

    def _shuffle(self, numbers: Numbers) -> Numbers:
        for factor, _, offset in self._rounds:
            numbers *= factor
            numbers += offset
            numbers &= self._mask
            numbers ^= numbers >> self._half
        return numbers

    def _unshuffle(self, numbers: Numbers) -> Numbers:
        for _, inverse, offset in reversed(self._rounds):
            numbers ^= numbers >> self._half
            numbers -= offset
            numbers *= inverse
            numbers &= self._mask
        return numbers
