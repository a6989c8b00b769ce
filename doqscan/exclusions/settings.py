"""Who may be sent to: the settings that a gate is built from, and that a stored job keeps."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from blocklists.errors import InputError
from blocklists.gate import Gate
from blocklists.sources import Source
from blocklists.text import FileName, is_piped
from doqscan.exclusions.copies import copied_url
from doqscan.inventory.watched import Register
from doqscan.location import Location

_PIPE = "-"
_COPIES = "blocklists"  # the folder of the downloaded lists


@dataclass(frozen=True, kw_only=True)
class GateSettings:
    """Who may be sent to. The inventory's opt-outs always apply, if there is an inventory."""

    allow_reserved: bool = False
    blocklists: Sequence[FileName] = ()
    allowlists: Sequence[FileName] = ()
    contact: str | None = None
    db: str | None = field(default=None, repr=False)  # None: DOQSCAN_DB, or else the embedded inventory

    def build(self, location: Location, sources: Iterable[Source] = ()) -> Gate:
        """A gate that also holds the inventory's opt-outs. Blocklists that are URLs are downloaded now."""
        register = Register(replace(location, url=self.db or location.url))
        files = self.downloaded(location).blocklists
        urls = {os.fspath(name): url for name in files if (url := copied_url(name, location.home / _COPIES))}
        return Gate(self.allow_reserved, files, self.allowlists, [register, *sources], self.contact, urls)

    def downloaded(self, location: Location) -> Self:
        """With a fresh local copy in place of each URL."""
        if not self.blocklists:
            return self
        from doqscan.exclusions.downloads import refreshed  # brings in ssl and http

        files = (refreshed(os.fspath(name), location.home / _COPIES) for name in self.blocklists)
        return replace(self, blocklists=tuple(dict.fromkeys(files)))

    @property
    def reads_pipe(self) -> bool:
        """Whether one of the lists can be read only once."""
        return any(map(is_piped, (*self.blocklists, *self.allowlists)))

    def to_json(self) -> dict[str, Any]:
        """Paths are absolute, so that it can be restored from any folder. URLs must be `downloaded`."""
        return {
            "allow_reserved": self.allow_reserved,
            "contact": self.contact,
            "blocklists": _lasting(self.blocklists),
            "allowlists": _lasting(self.allowlists),
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        return cls(**data)

    def resumed_with(self, given: "GateSettings") -> Self:
        """These stored settings with the blocklists of `given` added. A list from a pipe must come again."""
        allowlists = _with_lists(self.allowlists, given.allowlists, "-w")
        if self.allowlists and _PIPE not in self.allowlists:  # another file would widen the scan
            allowlists = list(self.allowlists)
        return replace(
            self,
            blocklists=_with_lists(self.blocklists, given.blocklists, "-b"),
            allowlists=allowlists,
            contact=given.contact or self.contact,
        )


def _with_lists(stored: Sequence[FileName], given: Sequence[FileName], flag: str) -> list[FileName]:
    files = [name for name in stored if name != _PIPE]
    if _PIPE in stored and not set(_lasting(given)) - set(files):
        raise InputError(f"this scan read a list from a pipe; give it again with {flag}")
    return list(
        dict.fromkeys([*files, *(name if is_piped(name) else os.path.abspath(name) for name in given)])
    )


def _lasting(names: Sequence[FileName]) -> list[str]:
    return [_PIPE if is_piped(name) else os.path.abspath(name) for name in names]
