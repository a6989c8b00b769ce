"""Who may be sent to: the settings that a gate is built from, and that a stored job keeps."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from blocklists.gate import Gate
from blocklists.sources import Source
from blocklists.text import FileName, is_piped
from doqscan.exclusions.copies import copied_url
from doqscan.inventory.watched import Register
from doqscan.location import Location

PIPE = "-"  # stands for any pipe among stored lists
_COPIES = "blocklists"  # the folder of the downloaded lists


@dataclass(frozen=True, kw_only=True)
class GateSettings:
    """Who may be sent to. The inventory's opt-outs always apply, if there is an inventory."""

    allow_reserved: bool = False
    blocklists: Sequence[FileName] = ()
    allowlists: Sequence[FileName] = ()
    contact: str | None = None
    db: str | None = field(default=None, repr=False)  # None: DOQSCAN_DB, or else the embedded inventory
    column: str | None = None  # the address column of the allowlists
    source_ip: str | Sequence[str] = ()  # one for each family; everything leaves from these

    def build(self, location: Location, sources: Iterable[Source] = ()) -> Gate:
        """A gate that also holds the inventory's opt-outs. Blocklists that are URLs are downloaded now."""
        register = Register(replace(location, url=self.db or location.url))
        files = self.downloaded(location).blocklists
        urls = {os.fspath(name): url for name in files if (url := copied_url(name, location.home / _COPIES))}
        sources = [register, *sources]
        return Gate(
            self.allow_reserved,
            files,
            self.allowlists,
            sources,
            self.contact,
            urls,
            self.column,
            self.source_ip,
        )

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
            "blocklists": lasting(self.blocklists),
            "allowlists": lasting(self.allowlists),
            **({"column": self.column} if self.column else {}),
            **({"source_ip": self.source_ip} if self.source_ip else {}),
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        return cls(**data)


def lasting(names: Sequence[FileName]) -> list[str]:
    """The names as they are stored, to mean the same in any folder."""
    paths = (PIPE if is_piped(name) else os.fspath(name) for name in names)
    return [path if path == PIPE or "://" in path else os.path.abspath(path) for path in paths]
