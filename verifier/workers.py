"""Spreads endpoints over child processes, all that share a limit to the same one."""

import asyncio
import pickle
import socket
import zlib
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

from blocklists.addresses import Address
from blocklists.errors import DoqscanError
from blocklists.gate import Gate
from scanner.children import ChildProcess
from verifier.certificates.chain import Authorities
from verifier.checks.endpoint import Prober
from verifier.prefixes import paced_prefix
from verifier.record import Record
from verifier.settings import VerifySettings
from verifier.target import Target
from verifier.tasks import stop


def _send(writer: asyncio.StreamWriter, message: object) -> None:
    # No drain: the parent's concurrency bounds what is under way in either direction.
    data = pickle.dumps(message)
    if not writer.is_closing():
        writer.write(len(data).to_bytes(4) + data)


async def _receive(reader: asyncio.StreamReader) -> Any:
    """None at the end."""
    try:
        return pickle.loads(await reader.readexactly(int.from_bytes(await reader.readexactly(4))))
    except (asyncio.IncompleteReadError, ConnectionError):
        return None


class _Worker:
    def __init__(self) -> None:
        self._process = ChildProcess(serve, "verify")
        self._waiting: dict[Target, asyncio.Future[Record]] = {}
        self._listener: asyncio.Task[None] | None = None
        self._trouble: DoqscanError | None = None

    async def start(self, settings: VerifySettings, gate: Gate) -> None:
        reader, self._writer = await asyncio.open_unix_connection(sock=self._process.channel)
        self._listener = asyncio.create_task(self._listen(reader))
        try:
            _send(self._writer, (settings, gate))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise DoqscanError(f"the gate cannot be passed to worker processes: {error}") from None

    async def check(self, endpoint: Target) -> Record:
        if self._trouble:
            raise self._trouble
        future = self._waiting[endpoint] = asyncio.get_running_loop().create_future()
        _send(self._writer, endpoint)
        try:
            record: Record = await future
            return record
        finally:
            del self._waiting[endpoint]

    def hang_up(self) -> None:
        if self._listener:
            self._listener.cancel()
            self._writer.transport.abort()
        else:
            self._process.channel.close()

    async def end(self) -> None:
        try:
            await stop([self._listener] if self._listener else [])
            await asyncio.to_thread(self._process.end, 5.0)  # it is closing its connections
        finally:
            self._process.end()

    async def _listen(self, reader: asyncio.StreamReader) -> None:
        while isinstance(message := await _receive(reader), tuple):
            future = self._waiting.get(message[0])
            if future and not future.done():
                future.set_result(message[1])
        self._trouble = DoqscanError(message or f"verifier process {self._process.pid} ended unexpectedly")
        for future in self._waiting.values():
            if not future.done():
                future.set_exception(self._trouble)


class Workers:
    """Has the interface of a Prober."""

    def __init__(self, settings: VerifySettings, gate: Gate) -> None:
        self._count = settings.workers
        self._settings = replace(settings, workers=1, connect_rate=settings.connect_rate / settings.workers)
        self._gate = gate
        self._workers: list[_Worker] = []

    async def __aenter__(self) -> Self:
        try:
            for _ in range(self._count):
                self._workers.append(_Worker())
                await self._workers[-1].start(self._settings, self._gate)
        except BaseException as error:
            await self.__aexit__()
            if isinstance(error, OSError):
                raise DoqscanError(f"cannot start {self._count} workers: {error.strerror}") from None
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        for worker in self._workers:
            worker.hang_up()
        await asyncio.gather(*(worker.end() for worker in self._workers))

    async def check(self, endpoint: Target) -> Record:
        return await self._workers[worker_for(endpoint.ip, self._settings.prefix_rate, self._count)].check(
            endpoint
        )


def worker_for(ip: Address, prefix_rate: float, workers: int) -> int:
    """One process has all the ports of an address, and all the addresses of a paced prefix."""
    return zlib.crc32(paced_prefix(ip, prefix_rate) or ip.packed) % workers


def serve(channel: socket.socket) -> None:
    """Stops when the channel ends."""
    asyncio.run(_serve(channel))


async def _serve(channel: socket.socket) -> None:
    reader, writer = await asyncio.open_unix_connection(sock=channel)
    try:
        try:
            start = await _receive(reader)
        except (AttributeError, ImportError) as error:
            raise DoqscanError(
                f"a worker cannot rebuild the gate; define its sources in a module: {error}"
            ) from None
        if start is not None:
            settings, gate = start
            with gate:
                async with Prober(settings, gate, Authorities(settings.ca_file)) as prober:
                    await _answer(prober, reader, writer)
    except DoqscanError as error:
        _send(writer, str(error))
    writer.close()
    with suppress(OSError):
        await writer.wait_closed()


async def _answer(prober: Prober, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    running: set[asyncio.Task[None]] = set()

    async def check(endpoint: Target) -> None:
        try:
            _send(writer, (endpoint, await prober.check(endpoint)))
        except Exception as error:
            _send(writer, str(error) if isinstance(error, DoqscanError) else f"{endpoint}: {error!r}")

    try:
        while (endpoint := await _receive(reader)) is not None:
            running.add(task := asyncio.create_task(check(endpoint)))
            task.add_done_callback(running.discard)
    finally:
        await stop(running)
