"""Where a gate gets its exclusions."""

import os
import stat
from collections.abc import Sequence
from typing import Protocol

from blocklists.errors import InputError
from blocklists.lists import read_list
from blocklists.sets import AddressSet
from blocklists.text import FileName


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
        self._piped = False

    def load(self) -> AddressSet:
        if self._piped:
            return self._addresses
        state = self._state()
        if state is None or state != self._seen:
            self._addresses = read_list(self.path)
            self._seen, self._piped = state, state is None
        return self._addresses

    def close(self) -> None:
        pass

    def _state(self) -> tuple[int, ...] | None:
        if self.path == "-":
            return None
        try:
            status = os.stat(self.path)
        except OSError as error:
            raise InputError(f"{self.path}: cannot read it: {error.strerror}") from None
        if not stat.S_ISFIFO(status.st_mode):
            return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return None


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
    whole = AddressSet()
    for part in sets:
        whole |= part
    return whole
