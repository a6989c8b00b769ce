"""The endpoints that a command was given: checked beforehand where they can be read twice, then streamed."""

import asyncio
import logging
import os
import stat
import sys
import threading
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain

import click

from blocklists.addresses import Address
from blocklists.errors import InputError
from blocklists.gate import Gate
from blocklists.listing import Say, silent
from doqscan.cli.column import given_column
from doqscan.cli.config import FlagOnly
from doqscan.cli.flags import Decorator
from doqscan.cli.options import FILE, PORTS
from doqscan.formats.endpoints import read_servers
from doqscan.formats.server_lines import parse_targets
from doqscan.formats.servers import Server
from doqscan.lookup import Names, parse_resolver
from scanner.quic import DOQ_PORTS
from verifier.contact import ContactRule
from verifier.record import Endpoint
from verifier.target import Target

log = logging.getLogger(__name__)

_READ_AHEAD = 256


def endpoint_options(input_help: str, ports_help: str, default_ports: Sequence[int] = DOQ_PORTS) -> Decorator:
    """Passes `files` and `ports`, for an `EndpointInput`."""
    default = ",".join(map(str, default_ports))
    files = click.option("-i", "--input", "files", cls=FlagOnly, type=FILE, multiple=True, help=input_help)
    ports = click.option("-p", "--ports", type=PORTS, default=default, show_default=True, help=ports_help)
    return lambda function: files(ports(function))


resolver_option = click.option(
    "--resolver",
    type=parse_resolver,
    metavar="ADDRESS",
    help="Where the targets' names are looked up.  [default: the system's resolver]",
)


class EndpointInput:
    def __init__(
        self,
        targets: Sequence[str],
        files: Sequence[str],
        ports: Sequence[int],
        resolver: Endpoint | None = None,
        by_column: bool = True,  # whether --column is meant for these files
    ) -> None:
        for text in targets:
            if os.path.isfile(text) and any(
                server.ip is None for server in parse_targets(os.path.basename(text))
            ):
                raise InputError(f"{text} is a file; read it with -i, or write quic://{text} for the host")
        self._targets = targets
        self._files = [path for path in dict.fromkeys(files) if not _is_stream(path)]
        self._streams = [path for path in dict.fromkeys(files) if _is_stream(path)]
        self._column = given_column() if by_column else None
        self._ports = ports
        self._resolver = resolver
        self._names: Names | None = None
        self.count: int | None = None  # duplicates included; None if a stream has yet to be read
        self.one_address = False  # or one name
        self.unresolved: list[str] = []  # the names that had no address

    async def check(self, gate: Gate, contact: bool = True) -> None:
        """Raises for a bad line or a missing contact, before anything is sent. The gate must be open."""
        rule = ContactRule(gate)
        self._names = Names(gate, self._resolver)
        hosts: set[Address | str | None] = set()
        named: Counter[str] = Counter()  # the ports of each name
        count = 0
        start = os.lseek(0, 0, os.SEEK_CUR) if "-" in self._files else None
        for server in self._read(self._targets, self._files, log.log):
            if server.ip is None:
                named[str(server.name)] += len(server.doq_ports(self._ports))
            else:
                count += len(server.doq_ports(self._ports))
                if contact:
                    rule.count(server.ip)
            if len(hosts) < 2:
                hosts.add(server.name if server.ip is None else server.ip)
        if start is not None:
            sys.stdin.buffer.seek(start)
        for name, addresses in (await self._names.all(named)).items():
            count += named[name] * len(addresses)
            for ip in addresses if contact else ():
                rule.count(ip)
        if named and not count and not self._streams:
            raise InputError("no target has an address")
        self.count = None if self._streams else count
        self.one_address = len(hosts) == 1 and not self._streams and not self._files

    async def targets(self) -> AsyncIterator[Target]:
        """A name stands for each of its addresses. To ask a resolver of one's own, call `check` first."""
        if self._names is None:
            await self.check(Gate(), contact=False)
        assert self._names is not None
        told = False
        async for server in self._servers(self._names):
            if server.protocol not in (None, "doq") and not told:
                told = True
                log.info(
                    "a URL or stamp that is not DoQ's gives only its host; flags give the ports and path"
                )
            if not (found := await self._names.targets(server, self._ports)):
                self.unresolved.append(str(server.name))
            for target in found:
                yield target

    async def _servers(self, names: Names) -> AsyncIterator[Server]:
        for server in self._read(self._targets, self._files, silent):
            yield server
        if self._streams:
            async for server in _in_thread(self._read((), self._streams, log.log), names):
                yield server

    def _read(self, targets: Sequence[str], files: Sequence[str], say: Say) -> Iterator[Server]:
        return chain(*map(parse_targets, targets), *(read_servers(path, say, self._column) for path in files))


def _is_stream(path: str) -> bool:
    try:
        return not stat.S_ISREG(os.stat(0 if path == "-" else path).st_mode)
    except OSError:
        return False  # the reader says what is wrong with it


async def _in_thread(servers: Iterable[Server], names: Names) -> AsyncIterator[Server]:
    """A pipe may stay quiet for hours, and the connections cannot wait for it."""
    loop = asyncio.get_running_loop()
    queue: asyncio.Queue[Server | Exception | None] = asyncio.Queue()
    room = threading.Semaphore(_READ_AHEAD)

    def arrive(server: Server) -> None:
        if server.ip is None:
            names.start(str(server.name))  # so that a name that gets no answer holds up no other look-up
        queue.put_nowait(server)

    # Holding on to sys.stdin keeps Python from closing it at exit, which aborts if a read is blocked.
    def read(_stdin: object) -> None:
        ending = None
        try:
            for server in servers:
                room.acquire()
                loop.call_soon_threadsafe(arrive, server)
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
