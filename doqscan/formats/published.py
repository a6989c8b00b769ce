"""Takes addresses out of the files of a published week, and leaves every other line as it is.

Exporting the week again would also bring in whatever has changed since: imports, lifted opt-outs, new rules.
"""

import csv
import json
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from blocklists.addresses import Address, parse_address
from blocklists.errors import InputError
from blocklists.sets import AddressSet
from doqscan.formats import upstreams
from doqscan.formats.servers import Server, parse_server

EXPORTS = {
    "resolvers.csv": "csv",
    "resolvers.jsonl": "jsonl",
    "resolvers.txt": "list",
    "dnsproxy.txt": "dnsproxy",  # before the stamps, which say whose its names are
    "stamps.txt": "stamps",
}
REPORT = "report.html"

_NAME = re.compile(r"(?<![\w.*-])[\w*-]++(?:\.[\w-]++)+")
# How a name stands in each file that may hold one, and what takes its place.
_WITHHELD = {
    "resolvers.csv": (_NAME, ""),
    "resolvers.jsonl": (re.compile(f'"{_NAME.pattern}"'), "null"),
    REPORT: (_NAME, "(withheld)"),
}


def names_in(texts: Mapping[str, str]) -> set[str]:
    """All that may be a host name in these files, given by their names."""
    stamped = (server.name for server in _stamps(texts))
    return {*filter(None, stamped), *(name for text in texts.values() for name in _NAME.findall(text))}


@dataclass(frozen=True)
class Withdrawal:
    addresses: AddressSet
    names: Collection[str]  # those that spell one of the addresses

    def applied_to(self, texts: Mapping[str, str]) -> dict[str, str]:
        """The new text of each file, in the order in which they are to be written."""
        stamps = _stamps(texts)
        before = _upstreams(stamps)
        after = _upstreams(filter(None, map(self._server, stamps)))
        edits: dict[str, Callable[[str], str]] = {
            "resolvers.csv": lambda line: self._row(line, next(csv.reader([line]))[0]),
            "resolvers.jsonl": lambda line: self._row(line, json.loads(line)["ip"]),
            "resolvers.txt": lambda line: self._row(line, line.strip()),
            "dnsproxy.txt": lambda line: self._upstream(line, before.keys() - after.keys()),
            "stamps.txt": self._stamp,
            REPORT: lambda line: line,
        }
        new = {name: _edited(name, texts[name], edit) for name, edit in edits.items() if name in texts}
        if "dnsproxy.txt" in new:  # a resolver that lost its name is listed by its address
            new["dnsproxy.txt"] += "".join(f"{line}\n" for line in after if line not in before)
        for name in new.keys() & _WITHHELD.keys() if self.names else ():
            new[name] = self._without_names(new[name], *_WITHHELD[name])
        return new

    def _row(self, line: str, ip: str) -> str:
        return "" if ip.lstrip("\ufeff") != "ip" and parse_address(ip) in self.addresses else line

    def _server(self, server: Server) -> Server | None:
        if server.ip is not None and server.ip in self.addresses:
            return None
        if server.name in self.names:
            return replace(server, name=None) if server.ip else None
        return server

    def _upstream(self, line: str, unowned: Collection[str]) -> str:
        return line if line.strip() not in unowned and self._server(parse_server(line)) else ""

    def _stamp(self, line: str) -> str:
        if (kept := self._server(old := parse_server(line))) is old:
            return line
        return upstreams.stamp(*_parts(kept)) + "\n" if kept else ""

    def _without_names(self, text: str, pattern: re.Pattern[str], instead: str) -> str:
        return pattern.sub(lambda name: instead if name[0].strip('"') in self.names else name[0], text)


def _edited(name: str, text: str, edit: Callable[[str], str]) -> str:
    lines = []
    for number, line in enumerate(re.findall(r".*\n|.+", text), 1):
        try:
            lines.append(edit(line) if line.strip() and not line.startswith("#") else line)
        except (ValueError, LookupError, TypeError, csv.Error):
            raise InputError(f"{name}:{number}: this is not a line that doqscan published") from None
    return "".join(lines)


def _stamps(texts: Mapping[str, str]) -> list[Server]:
    servers: list[Server] = []

    def note(line: str) -> str:
        servers.append(parse_server(line))
        return line

    _edited("stamps.txt", texts.get("stamps.txt", ""), note)
    return [server for server in servers if server.ip]


def _upstreams(servers: Iterable[Server]) -> dict[str, None]:
    return dict.fromkeys(upstreams.dnsproxy(*_parts(server)) for server in servers)


def _parts(server: Server) -> tuple[Address, int, str | None]:
    assert server.ip is not None and server.port is not None
    return server.ip, server.port, server.name
