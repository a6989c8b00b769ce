"""The files of a published week, and how addresses are taken out of them. Every other line stays as it is.

Exporting the week again would also bring in whatever has changed since: imports, lifted opt-outs, new rules.
"""

import csv
import json
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

from blocklists.addresses import Address, parse_address
from blocklists.errors import InputError
from blocklists.sets import AddressSet
from doqscan.formats.servers import Server, parse_server

_Value = TypeVar("_Value")

EXPORTS = {
    "resolvers.csv": "csv",
    "resolvers.jsonl": "jsonl",
    "resolvers.txt": "list",
    "dnsproxy.txt": "dnsproxy",
    "stamps.txt": "stamps",
}
SUFFIXES = {"list": "txt", "dnsproxy": "txt", "stamps": "txt", "csv": "csv", "json": "json", "jsonl": "jsonl"}
TRENDS = {"adoption.csv": None, "churn.csv": "churn"}
REPORT, CHANGES, SUMMARY, LISTS = "report.html", "changes.csv", "summary.json", "lists.json"
NAMES = "names.jsonl"  # each endpoint's host name, which says whose a line with only a name is
OURS = (*EXPORTS, *TRENDS, REPORT, CHANGES, SUMMARY, LISTS, NAMES)

# A host name or an IPv4 address, or else an IPv6 address.
_NAME = re.compile(
    r"(?<![\w.*-])[\w*-]++(?:\.[\w-]++)+|(?<![\w:])[0-9a-f]{1,4}(?::[0-9a-f]{0,4}){2,7}(?![\w:])"
)
_JSON_TEXT = re.compile(r'"(?:[^"\\\n]|\\.)*+"')


def weeks_in(root: Path) -> list[Path]:
    return sorted(root.glob("[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]/"))


def listings_in(folder: Path) -> dict[str, str]:
    """The text of each file that may hold an address, by name, in the order in which to rewrite them."""
    suffixes = {"html", *SUFFIXES.values()}
    names = {path.name for path in folder.iterdir() if path.suffix[1:] in suffixes and path.is_file()}
    # What tells whose a name is comes after the lines with names, so a broken rewrite can be done again.
    ordered = [*EXPORTS, *sorted(names - set(OURS)), CHANGES, REPORT, NAMES]
    return {name: (folder / name).read_bytes().decode() for name in ordered if name in names}


def read_lines(name: str, text: str, read: Callable[[str], _Value]) -> Iterator[tuple[str, _Value | None]]:
    """Each line with what `read` makes of it, or with None if it is no entry."""
    for number, line in enumerate(re.findall(r".*\n|.+", text), 1):
        try:
            entry = line.lstrip("\ufeff").strip()
            yield line, None if re.match(r"$|#|ip(,|$)|\[?\]?$", entry) else read(entry)
        except (ValueError, LookupError, TypeError, csv.Error):
            raise InputError(f"{name}:{number}: this is not a line that doqscan published") from None


def servers_in(name: str, text: str) -> Iterator[tuple[str, Server | None]]:
    """Each line of a list in any of our formats, with the server that it is about."""

    def from_json(line: str) -> Server:
        row = json.loads(line.removesuffix(","))
        return Server(parse_address(row["ip"]), row.get("port"), row.get("name"))

    def from_text(line: str) -> Server:
        return parse_server(line) if "://" in line else Server(parse_address(line))

    def from_csv(line: str) -> Server:
        return Server(parse_address(next(csv.reader([line]))[0]))

    return read_lines(name, text, {".txt": from_text, ".csv": from_csv}.get(Path(name).suffix, from_json))


def names_in(texts: Mapping[str, str]) -> set[str]:
    """All that may be a host name or an address in these files, given by their names."""
    lists = (servers_in(name, text) for name, text in texts.items() if name.endswith(".txt"))
    encoded = {server.name for lines in lists for _, server in lines if server and server.name}
    return encoded | {name for text in texts.values() for name in _NAME.findall(text)}


class Withdrawal:
    def __init__(self, addresses: AddressSet, names: Collection[str]) -> None:
        """`names` are those that must not be shown, since they spell or stand for one of the addresses."""
        self._addresses, self._names = addresses, names

    def applied_to(self, texts: Mapping[str, str]) -> dict[str, str]:
        """The new text of each file."""
        owners: dict[tuple[str | None, int | None], set[Address]] = defaultdict(set)
        for name in texts.keys() & {NAMES, "stamps.txt"}:
            for _, server in servers_in(name, texts[name]):
                if server and server.ip:
                    owners[server.name, server.port].add(server.ip)
        orphans = {host for host, ips in owners.items() if all(ip in self._addresses for ip in ips)}

        def goes(server: Server, for_clients: bool) -> bool:
            if for_clients and server.name in self._names:  # by its address it would fail a client's check
                return True
            return server.ip in self._addresses if server.ip else (server.name, server.port) in orphans

        new = {}
        for name, text in texts.items():
            if not name.endswith(".html"):
                lines = servers_in(name, text)
                text = "".join(line for line, it in lines if not (it and goes(it, name.endswith(".txt"))))
            if name.endswith(".json"):
                text = re.sub(r",(?=\s*\]\s*\Z)", "", text)
            new[name] = self._without_names(name, text) if self._names else text
        return new

    def _without_names(self, file: str, text: str) -> str:
        if file.endswith((".json", ".jsonl")):
            return _JSON_TEXT.sub(
                lambda it: "null" if any(name in self._names for name in _NAME.findall(it[0])) else it[0],
                text,
            )
        instead = "(withheld)" if file in (REPORT, CHANGES) else ""
        return _NAME.sub(lambda name: instead if name[0] in self._names else name[0], text)
