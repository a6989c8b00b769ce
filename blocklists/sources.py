"""Where a gate gets its exclusions."""

import os
from collections.abc import Sequence
from typing import Protocol

from blocklists.errors import InputError
from blocklists.lists import read_list
from blocklists.sets import AddressSet
from blocklists.text import FileName, is_piped


class Source(Protocol):
    """Must be picklable. Both methods are called from the gate's own thread."""

    def load(self) -> AddressSet:
        """What is excluded now: the same object while nothing changes. Raises if it cannot tell."""

    def close(self) -> None:
        """Releases what `load` holds. `load` may be called again later."""


class ListFile:
    """A blocklist, read again whenever it changes. A pipe is read once."""

    def __init__(self, path: FileName) -> None:
        self.path = os.fspath(path)
        self._addresses = AddressSet()
        self._seen: tuple[int, ...] | None = None
        self._piped = is_piped(path)

    def load(self) -> AddressSet:
        state = self._state()
        if state != self._seen:
            self._addresses, self._seen = read_list(self.path), state
        return self._addresses

    def close(self) -> None:
        pass

    def _state(self) -> tuple[int, ...]:
        if self._piped:
            return ()
        try:
            status = os.stat(self.path)
        except OSError as error:
            raise InputError(f"{self.path}: cannot read it: {error.strerror}") from None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class Allowlists:
    """Excludes whatever is in none of the files."""

    def __init__(self, paths: Sequence[FileName]) -> None:
        self._files = [ListFile(path) for path in paths]
        self._allowed: list[AddressSet] = []
        self._excluded = AddressSet()

    def load(self) -> AddressSet:
        allowed = [file.load() for file in self._files]
        if changed(self._allowed, allowed):
            self._allowed, self._excluded = allowed, ~union(allowed)
        return self._excluded

    def close(self) -> None:
        pass


def changed(before: Sequence[AddressSet], after: Sequence[AddressSet]) -> bool:
    return list(map(id, before)) != list(map(id, after))


def union(sets: Sequence[AddressSet]) -> AddressSet:
    """By halves, so that thousands of sets do not take quadratic time."""
    if len(sets) < 2:
        return sets[0] if sets else AddressSet()
    return union(sets[: len(sets) // 2]) | union(sets[len(sets) // 2 :])
