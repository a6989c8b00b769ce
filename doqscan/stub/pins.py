"""Remembers which upstream each site belongs to, without keeping the site's name."""

import hashlib
import os
import secrets
from collections import Counter, OrderedDict
from pathlib import Path
from typing import Self

from blocklists.errors import DoqscanError
from doqscan.files import replacing

MAX_PINS = 50_000

# The file holds this line, the key, and then two digests for each pin: the site's and the upstream's.
_FORMAT = b"doqscan pins 1\n"
_KEY, _DIGEST = 32, 12


class Pins:
    """Maps the digest of a site to that of an upstream. The pin that was used longest ago goes first."""

    def __init__(self, key: bytes | None = None, limit: int = MAX_PINS) -> None:
        self.sites: Counter[bytes] = Counter()  # for each upstream
        self.changed = False
        self._key = key or secrets.token_bytes(_KEY)
        self._limit = limit
        self._pins: OrderedDict[bytes, bytes] = OrderedDict()

    def __len__(self) -> int:
        return len(self._pins)

    def digest(self, data: bytes) -> bytes:
        return hashlib.blake2s(data, key=self._key, digest_size=_DIGEST).digest()

    def get(self, site: bytes) -> bytes | None:
        if upstream := self._pins.get(site):
            self._pins.move_to_end(site)
        return upstream

    def set(self, site: bytes, upstream: bytes) -> None:
        if earlier := self._pins.pop(site, None):
            self.sites[earlier] -= 1
        self._pins[site] = upstream
        self.sites[upstream] += 1
        self.changed |= earlier != upstream
        if len(self._pins) > self._limit:
            self.sites[self._pins.popitem(last=False)[1]] -= 1

    def to_bytes(self) -> bytes:
        return _FORMAT + self._key + b"".join(map(b"".join, self._pins.items()))

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        start = len(_FORMAT) + _KEY
        if not stored.startswith(_FORMAT) or len(stored) < start or (len(stored) - start) % (2 * _DIGEST):
            raise ValueError("not a file of pins")
        pins = cls(stored[len(_FORMAT) : start])
        for offset in range(start, len(stored), 2 * _DIGEST):
            pins.set(stored[offset : offset + _DIGEST], stored[offset + _DIGEST : offset + 2 * _DIGEST])
        pins.changed = False
        return pins


def load_pins(path: Path) -> Pins:
    """The stored pins, or else new ones, whose key is stored at once."""
    try:
        stored = path.read_bytes()
    except FileNotFoundError:
        stored = b""
    try:
        pins = Pins.from_bytes(stored) if stored else Pins()
    except ValueError:
        raise DoqscanError(f"{path} is damaged; delete it to start with no pins") from None
    save_pins(path, pins.to_bytes())
    return pins


def save_pins(path: Path, stored: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with replacing(path, binary=True) as stream:
        os.fchmod(stream.fileno(), 0o600)
        stream.write(stored)
