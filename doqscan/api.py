"""Scanning and verifying from Python, through the same gate as the commands."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Iterator, Sequence
from contextlib import aclosing

from blocklists.errors import DoqscanError as DoqscanError
from blocklists.errors import InputError as InputError
from blocklists.gate import Gate
from blocklists.lists import read_list as read_list
from blocklists.sets import AddressSet as AddressSet
from doqscan.exclusions.gate import opened
from doqscan.exclusions.settings import GateSettings as GateSettings
from doqscan.formats.endpoints import parse_endpoints
from doqscan.location import Location
from scanner.plan import Plan as Plan
from scanner.plan import make_plan
from scanner.quic import DOQ_PORTS
from scanner.scan import Scan
from scanner.settings import ScanSettings as ScanSettings
from scanner.updates import Responder as Responder
from verifier.record import Endpoint as Endpoint
from verifier.record import Failure as Failure
from verifier.record import Record as Record
from verifier.record import Stage as Stage
from verifier.record import Status as Status
from verifier.settings import VerifySettings as VerifySettings
from verifier.verify import verify as verify_endpoints

Target = str | Endpoint | Responder


def plan(settings: ScanSettings, gate: GateSettings | None = None) -> Plan:
    """What the scan would send. It sends nothing."""
    return make_plan(settings, _build(gate))


async def scan(settings: ScanSettings, gate: GateSettings | None = None) -> AsyncGenerator[Responder, None]:
    """Yields a responder for each endpoint and probe answered, as the replies come in."""
    async with (
        opened(await asyncio.to_thread(_build, gate)) as open_gate,
        aclosing(Scan(settings, open_gate).updates()) as updates,
    ):
        async for update in updates:
            for responder in update.responders:
                yield responder


async def verify(
    targets: str | Iterable[Target] | AsyncIterable[Target],
    settings: VerifySettings | None = None,
    gate: GateSettings | None = None,
) -> AsyncGenerator[Record, None]:
    """Yields a record for each distinct endpoint, failed ones too, as they finish.

    A target is `ip` (all three DoQ ports), `ip:port`, an Endpoint, or a Responder from `scan`.
    """
    targets = [targets] if isinstance(targets, str) else targets
    endpoints: Iterable[Endpoint] | AsyncIterable[Endpoint]
    if isinstance(targets, AsyncIterable):
        endpoints = (endpoint async for target in targets for endpoint in _endpoints(target))
    else:
        endpoints = (endpoint for target in targets for endpoint in _endpoints(target))
        if isinstance(targets, Sequence):
            endpoints = list(endpoints)  # so that a bad one is found before anything is sent
    async with (
        opened(await asyncio.to_thread(_build, gate)) as open_gate,
        aclosing(verify_endpoints(endpoints, settings or VerifySettings(), open_gate)) as records,
    ):
        async for record in records:
            yield record


def _endpoints(target: Target) -> Iterator[Endpoint]:
    if not isinstance(target, str):
        yield Endpoint(target.ip, target.port)
        return
    for ip, port in parse_endpoints(target):
        yield from (Endpoint(ip, each) for each in (DOQ_PORTS if port is None else [port]))


def _build(gate: GateSettings | None) -> Gate:
    return (gate or GateSettings()).build(Location.from_environment())
