"""The endpoints that a command was given: checked beforehand where they can be read twice, then streamed."""

import asyncio
import os
import stat
import sys
import threading
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain

from blocklists.addresses import Address, quoted
from blocklists.errors import InputError
from blocklists.gate import Gate
from doqscan.results import parse_endpoints, read_endpoints
from verifier.contact import ContactRule
from verifier.record import Endpoint

_READ_AHEAD = 256


class EndpointInput:
    def __init__(self, targets: Sequence[str], files: Sequence[str], ports: str) -> None:
        self._targets = targets
        self._files = [path for path in dict.fromkeys(files) if not _is_stream(path)]
        self._streams = [path for path in dict.fromkeys(files) if _is_stream(path)]
        self._ports = _parse_ports(ports)
        self.count: int | None = None  # duplicates included; None if a stream has yet to be read
        self.one_address = False

    def check(self, gate: Gate) -> None:
        """Raises for a bad line or a missing contact, before anything is sent."""
        rule = ContactRule(gate)
        addresses: set[Address] = set()
        count = 0
        start = os.lseek(0, 0, os.SEEK_CUR) if "-" in self._files else None
        for endpoint in self._read(self._targets, self._files):
            rule.count(endpoint.ip)
            count += 1
            if len(addresses) < 2:
                addresses.add(endpoint.ip)
        if start is not None:
            sys.stdin.buffer.seek(start)
        self.count = None if self._streams else count
        self.one_address = len(addresses) == 1 and not self._streams and not self._files

    async def stream(self) -> AsyncIterator[Endpoint]:
        for endpoint in self._read(self._targets, self._files):
            yield endpoint
        if self._streams:
            async for endpoint in _in_thread(self._read((), self._streams)):
                yield endpoint

    def _read(self, targets: Sequence[str], files: Sequence[str]) -> Iterator[Endpoint]:
        for ip, port in chain(*map(parse_endpoints, targets), *map(read_endpoints, files)):
            yield from (Endpoint(ip, each) for each in (self._ports if port is None else [port]))


def _is_stream(path: str) -> bool:
    try:
        return not stat.S_ISREG(os.stat(0 if path == "-" else path).st_mode)
    except OSError:
        return False  # the reader says what is wrong with it


def _parse_ports(text: str) -> list[int]:
    words = text.replace(",", " ").split()
    if not words or not all(
        word.isascii() and word.isdigit() and 0 < int(word[:9]) < 65536 for word in words
    ):
        raise InputError(f"--ports {quoted(text)} is not a list of ports from 1 to 65535, such as 853,8853")
    return list(dict.fromkeys(map(int, words)))


async def _in_thread(endpoints: Iterable[Endpoint]) -> AsyncIterator[Endpoint]:
    """A pipe may stay quiet for hours, and the connections cannot wait for it."""
    loop = asyncio.get_running_loop()
    queue: asyncio.Queue[Endpoint | Exception | None] = asyncio.Queue()
    room = threading.Semaphore(_READ_AHEAD)

    # Holding on to sys.stdin keeps Python from closing it at exit, which aborts if a read is blocked.
    def read(_stdin: object) -> None:
        ending = None
        try:
            for endpoint in endpoints:
                room.acquire()
                loop.call_soon_threadsafe(queue.put_nowait, endpoint)
        except Exception as error:
            ending = error
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(queue.put_nowait, ending)

    threading.Thread(target=read, args=(sys.stdin,), daemon=True).start()
    while (item := await queue.get()) is not None:
        if isinstance(item, Exception):
            raise item
        room.release()
        yield item
