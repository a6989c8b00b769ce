"""Reads the XML output (-oX) of nmap and masscan, also if the scan was interrupted."""

import re
from collections.abc import Iterator
from xml.parsers import expat

from blocklists.errors import InputError
from blocklists.listing import Listing
from blocklists.results.result import Reply, Result, reply_of

MAX_DEPTH = 64
MAX_TAG = 1 << 22  # bytes of one tag or comment

# What expat says at the end of a file that stops short.
_CUT_SHORT = [
    expat.errors.codes[text]
    for text in (expat.errors.XML_ERROR_NO_ELEMENTS, expat.errors.XML_ERROR_UNCLOSED_TOKEN)
]


def recognises(listing: Listing) -> bool:
    return (
        listing.first.startswith("<")
        and re.search(r"<(!DOCTYPE )?nmaprun\b|<!-- masscan", listing.head) is not None
    )


def read(listing: Listing) -> Iterator[tuple[int, Result]]:
    hosts = _Hosts()
    parser = hosts.parser
    fed = skipped = 0
    try:
        for block in listing.blocks():
            if not fed:  # expat wants the declaration at the very start
                skipped += block[: len(block) - len(block.lstrip())].count("\n")
                block = block.lstrip()
            data = block.encode()
            parser.Parse(data)
            fed += len(data)
            if fed - parser.CurrentByteIndex > MAX_TAG:
                raise InputError(f"a tag is longer than the limit of {MAX_TAG >> 20} MiB")
            yield from ((line + skipped, result) for line, result in hosts.take())
        parser.Parse(b"", True)
    except InputError as error:
        raise listing.error(parser.CurrentLineNumber + skipped, error) from None
    except expat.ExpatError as error:
        if error.code not in _CUT_SHORT:
            raise listing.error(
                error.lineno + skipped, f"the XML is damaged: {expat.ErrorString(error.code)}"
            ) from None
        listing.remark(error.lineno + skipped, "the XML stops short, as an interrupted scan leaves it")
        hosts.end_host()
    yield from ((line + skipped, result) for line, result in hosts.take())


class _Hosts:
    def __init__(self) -> None:
        self.parser = expat.ParserCreate("utf-8")  # whatever the file declares, it has been decoded
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.StartDoctypeDeclHandler = self._doctype
        self._path: list[str] = []
        self._found: list[tuple[int, Result]] = []
        self._bare: tuple[int, Result] | None = None  # the host, for as long as none of its ports has come
        self._address = ""
        self._port: dict[str, str] = {}
        self._up = False

    def take(self) -> list[tuple[int, Result]]:
        found, self._found = self._found, []
        return found

    def end_host(self) -> None:
        if self._bare:
            line, result = self._bare
            self._found.append((line, result._replace(reply=Reply.OTHER) if self._up else result))
        self._bare, self._address, self._up = None, "", False

    def _doctype(self, name: str, system: str | None, public: str | None, has_subset: bool) -> None:
        if has_subset:
            raise InputError("the XML has declarations of its own, and entities are never expanded")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._path.append(name)
        if len(self._path) > MAX_DEPTH:
            raise InputError(f"the XML is nested deeper than the limit of {MAX_DEPTH} levels")
        line = self.parser.CurrentLineNumber
        match self._path[1:]:
            case ["host", "status"]:
                self._up = attributes.get("state") == "up" and attributes.get("reason") != "user-set"
            case ["host", "address"] if attributes.get("addrtype") != "mac":
                self._address = attributes.get("addr", "")
                self._bare = line, Result(self._address, None, Reply.NONE)
            case ["host", "ports"]:
                self._up = False  # in a port scan, only a port counts
            case ["host", "ports", "port"]:
                self._port = attributes
            case ["host", "ports", "port", "state"]:
                reply = reply_of(self._port.get("protocol"), attributes.get("state"))
                self._found.append((line, Result(self._address, self._port.get("portid"), reply)))
                self._bare = None

    def _end(self, name: str) -> None:
        if self._path[1:] == ["host"]:
            self.end_host()
        self._path.pop()
