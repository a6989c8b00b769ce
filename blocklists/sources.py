"""Where a gate gets its exclusions."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from blocklists.errors import InputError
from blocklists.lists import read_list
from blocklists.sets import AddressSet
from blocklists.text import FileName, display_name, is_piped

log = logging.getLogger(__name__)

_said: set[tuple[str, str]] = set()  # about each file, by any gate of this process


class Source(Protocol):
    """Must be picklable. Both methods are called from the gate's own thread."""

    def load(self) -> AddressSet:
        """What is excluded now: the same object while nothing changes. Raises if it cannot tell."""

    def close(self) -> None:
        """Releases what `load` holds. `load` may be called again later."""


@dataclass(frozen=True)
class Pinned:
    """Exclusions that were read earlier or elsewhere, and do not change."""

    addresses: AddressSet

    def load(self) -> AddressSet:
        return self.addresses

    def close(self) -> None:
        pass


class ListFile:
    """A list that is read again whenever it changes. A pipe is read once. Messages call it `name`."""

    def __init__(
        self, path: FileName, excluding: bool = True, name: str | None = None, column: str | None = None
    ) -> None:
        self.path = os.fspath(path)
        self.name = name or display_name(path)
        self._excluding = excluding
        self._column = column
        self._speaker = os.getpid()  # a child process leaves the messages to its parent
        self._addresses = AddressSet()
        self._seen: tuple[int, ...] | None = None
        self._piped = is_piped(path)

    def load(self) -> AddressSet:
        state = self._state()
        if state != self._seen:
            self._addresses, self._seen = (
                read_list(self.path, excluding=self._excluding, say=self._say, column=self._column),
                state,
            )
        return self._addresses

    def close(self) -> None:
        pass

    def _say(self, level: int, message: str) -> None:
        said = os.path.abspath(self.path), message.removeprefix(display_name(self.path))
        if os.getpid() == self._speaker and said not in _said:
            _said.add(said)
            log.log(level, "%s %s%s", "blocklist" if self._excluding else "allowlist", self.name, said[1])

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

    def __init__(self, paths: Sequence[FileName], column: str | None = None) -> None:
        self.files = [ListFile(path, excluding=False, column=column) for path in paths]
        self._allowed: list[AddressSet] = []
        self._excluded = AddressSet()

    def load(self) -> AddressSet:
        allowed = [file.load() for file in self.files]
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
