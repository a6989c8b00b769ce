"""The endpoints that a command was given: checked beforehand where they can be read twice, then streamed."""

import asyncio
import os
import stat
import sys
import threading
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain

import click

from blocklists.addresses import Address
from blocklists.gate import Gate
from doqscan.cli.config import FlagOnly
from doqscan.cli.options import FILE, PORTS, Decorator
from doqscan.formats.endpoints import parse_endpoints, read_endpoints
from scanner.quic import DOQ_PORTS
from verifier.contact import ContactRule
from verifier.record import Endpoint

_READ_AHEAD = 256


def endpoint_options(input_help: str, ports_help: str) -> Decorator:
    """Passes `files` and `ports`, for an `EndpointInput`."""
    default = ",".join(map(str, DOQ_PORTS))
    files = click.option("-i", "--input", "files", cls=FlagOnly, type=FILE, multiple=True, help=input_help)
    ports = click.option("-p", "--ports", type=PORTS, default=default, show_default=True, help=ports_help)
    return lambda function: files(ports(function))


class EndpointInput:
    def __init__(self, targets: Sequence[str], files: Sequence[str], ports: Sequence[int]) -> None:
        self._targets = targets
        self._files = [path for path in dict.fromkeys(files) if not _is_stream(path)]
        self._streams = [path for path in dict.fromkeys(files) if _is_stream(path)]
        self._ports = ports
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
