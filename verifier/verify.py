"""Endpoints in, records out."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Callable, Collection, Iterable
from contextlib import aclosing
from dataclasses import replace

from blocklists.addresses import Address, unmapped
from blocklists.errors import InputError
from blocklists.gate import Gate
from verifier.certificates.chain import Authorities
from verifier.checks.endpoint import Prober
from verifier.contact import ContactRule
from verifier.ledger import Ledger
from verifier.record import Endpoint, Record
from verifier.settings import VerifySettings
from verifier.target import Target
from verifier.tasks import stop
from verifier.workers import Workers

Endpoints = Iterable[Endpoint | Target] | AsyncIterable[Endpoint | Target]


async def verify(endpoints: Endpoints, settings: VerifySettings, gate: Gate) -> AsyncGenerator[Record, None]:
    """Yields one record for each distinct endpoint and name, as they finish.

    The input is read only as fast as it is verified. If reading it fails, the endpoints before the fault
    are finished first. Closing or cancelling the generator closes every connection.
    """
    authorities = Authorities(settings.ca_file)
    with gate:
        if isinstance(endpoints, Collection):
            rule = ContactRule(gate)
            for endpoint in endpoints:
                rule.count(_canonical(endpoint).ip)
        prober = Workers(settings, gate) if settings.workers > 1 else Prober(settings, gate, authorities)
        async with (
            prober,
            aclosing(_admitted(endpoints, gate)) as admitted,
            aclosing(_overlapped(admitted, prober.check, settings.concurrency)) as records,
        ):
            async for record in records:
                yield record


def _canonical(endpoint: Endpoint | Target) -> Target:
    target = endpoint if isinstance(endpoint, Target) else Target(*endpoint)
    ip, port = target.ip, target.port
    if not isinstance(ip, Address) or not isinstance(port, int) or not 0 < port < 65536:
        raise InputError(f"{endpoint!r} is not an address object and a port from 1 to 65535")
    return replace(target, ip=unmapped(type(ip)(ip.packed)))


async def _admitted(endpoints: Endpoints, gate: Gate) -> AsyncGenerator[Target, None]:
    rule, seen = ContactRule(gate), Ledger[None]()
    read = 0
    try:
        async for given in endpoints if isinstance(endpoints, AsyncIterable) else _awaitable(endpoints):
            endpoint = _canonical(given)
            if seen.add(str(endpoint).encode()):
                rule.count(endpoint.ip)
                yield endpoint
            if (read := read + 1) % 100 == 0:
                await asyncio.sleep(0)  # a long run of duplicates must not starve the connections
    finally:
        seen.close()


async def _awaitable(endpoints: Iterable[Endpoint | Target]) -> AsyncGenerator[Endpoint | Target, None]:
    for endpoint in endpoints:
        yield endpoint


async def _overlapped(
    endpoints: AsyncIterable[Target], check: Callable[[Target], Awaitable[Record]], concurrency: int
) -> AsyncGenerator[Record, None]:
    # A slot stays taken until its record has been handed over, so a slow reader slows the input.
    slots = asyncio.Semaphore(concurrency)
    running: set[asyncio.Future[Record]] = set()
    finished: asyncio.Queue[asyncio.Future[Record] | None] = asyncio.Queue()

    async def feed() -> None:
        await slots.acquire()
        async for endpoint in endpoints:
            running.add(task := asyncio.ensure_future(check(endpoint)))
            task.add_done_callback(finished.put_nowait)
            await slots.acquire()

    feeder = asyncio.create_task(feed())
    feeder.add_done_callback(lambda _: finished.put_nowait(None))
    try:
        while running or not feeder.done():
            if (task := await finished.get()) is not None:
                running.remove(task)
                yield task.result()
                slots.release()
        feeder.result()
    finally:
        await stop([feeder, *running])
