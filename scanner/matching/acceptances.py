"""Gives each SYN a keyed sequence number, and by it tells an acceptance from everything else."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from blocklists.sets import AddressSet
from blocklists.spans import V4, Addresses, unpack
from scanner.matching.findings import Datagram
from scanner.matching.recent import Recent
from scanner.probes.syn import acknowledged
from scanner.targets.arrays import family
from scanner.targets.order import Order
from scanner.targets.permutation import Numbers
from scanner.targets.stretches import Stretches

_MAX_RESETS = 6  # for each SYN: Linux sends its acceptance this often before it gives up


class SequenceNumbers:
    """AES of the address, so that a host which learns its own number learns no other."""

    def __init__(self, key: bytes) -> None:
        secret = hashlib.shake_128(b"sequence numbers" + key).digest(16)
        self._cipher = Cipher(algorithms.AES(secret), modes.ECB()).encryptor()

    def of(self, addresses: Addresses) -> Numbers:
        blocks = addresses
        if addresses.dtype == V4:
            blocks = np.zeros((len(addresses), 4), V4)
            blocks[:, 0] = addresses
        return np.frombuffer(self._cipher.update(blocks.tobytes()), np.uint32)[::4].astype(np.uint64)


class Acceptances(NamedTuple):
    replies: int  # segments that accept our SYN
    steps: list[int]  # of the addresses that accept for the first time
    to_reset: Addresses
    reset_numbers: Numbers  # the sequence number that each of those expects


class AcceptanceValidator:
    def __init__(self, order: Order, key: bytes, stretches: Stretches) -> None:
        """An address outside the `stretches` is done with, and only repeats itself."""
        self._order, self._stretches = order, stretches
        self._numbers = SequenceNumbers(key)
        self._resets = Recent()

    def judge(self, segments: Sequence[Datagram], version: int, excluded: AddressSet) -> Acceptances:
        settings = self._order.settings
        claims = [
            (segment.address, number)
            for segment in segments
            if segment.port == settings.scout_port and (number := acknowledged(segment.payload)) is not None
        ]
        addresses = unpack(b"".join([address for address, _ in claims]), version)
        numbers = np.array([number for _, number in claims], np.uint64)
        valid, steps = self._order.locate(addresses, np.zeros_like(numbers))
        valid &= (numbers == self._numbers.of(addresses)) & ~family(excluded, version).contains(addresses)
        new, owed = [], []
        for place, step in zip(np.flatnonzero(valid).tolist(), steps[valid].tolist(), strict=True):
            resets = self._resets.get(step) or 0
            if not resets and step in self._stretches:
                new.append(step)
            if resets < _MAX_RESETS * settings.repeat:
                owed.append(place)
            self._resets.put(step, resets + 1)
        following = numbers[owed] + np.uint64(1) & np.uint64(0xFFFFFFFF)
        return Acceptances(int(valid.sum()), new, addresses[owed], following)
