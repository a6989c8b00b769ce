"""The cells of a row under their headings, which remember whether anything read them."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from blocklists.rows.choice import told
from blocklists.rows.headings import normal

_MOST = 1000  # headings that are kept for the message


@dataclass
class Usage:
    """The columns of one file."""

    ignored: Collection[str] = ()
    headings: dict[str, str] = field(default_factory=dict)  # as they are written, by their normal form
    read: set[str] = field(default_factory=set)

    def fields(self, cells: Iterable[tuple[str, Any]]) -> "Fields":
        values: dict[str, Any] = {}
        for heading, value in cells:
            if (key := normal(heading)) not in self.headings and key and len(self.headings) < _MOST:
                self.headings[key] = heading
            if values.get(key) in (None, ""):
                values[key] = value
        for heading in self.ignored:
            values.pop(normal(heading), None)
        return Fields(values, self.read)

    @property
    def has_unread(self) -> bool:
        return not self.read.issuperset(self.headings)

    def __str__(self) -> str:
        read = [at for at, key in enumerate(self.headings) if key in self.read]
        return told(list(self.headings.values()), read, len(self.headings))


class Fields(Mapping[str, Any]):
    def __init__(self, values: dict[str, Any], read: set[str]) -> None:
        self.unnoted = values  # for a look that is no use of the value
        self._read = read

    def __getitem__(self, key: str) -> Any:
        value = self.unnoted[key]
        self._read.add(key)
        return value

    def __contains__(self, key: object) -> bool:
        return key in self.unnoted

    def __iter__(self) -> Iterator[str]:
        return iter(self.unnoted)

    def __len__(self) -> int:
        return len(self.unnoted)
