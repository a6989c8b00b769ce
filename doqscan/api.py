"""Scanning and verifying from Python, through the same gate as the commands."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Sequence
from contextlib import aclosing
from itertools import chain

from blocklists.addresses import Address
from blocklists.errors import DoqscanError as DoqscanError
from blocklists.errors import InputError as InputError
from blocklists.gate import Gate
from blocklists.lists import read_list as read_list
from blocklists.sets import AddressSet as AddressSet
from doqscan.exclusions.gate import opened
from doqscan.exclusions.settings import GateSettings as GateSettings
from doqscan.formats.server_lines import parse_targets
from doqscan.formats.servers import Server
from doqscan.location import Location
from doqscan.lookup import Names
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
from verifier.target import Target as NamedTarget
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

    A target is any text that the command takes, an Endpoint, or a Responder from `scan`. A name is looked up
    with the system's resolver.
    """
    targets = [targets] if isinstance(targets, str) else targets
    # So that a bad one is found before anything is sent.
    parsed = [_servers(target) for target in targets] if isinstance(targets, Sequence) else None
    async with opened(await asyncio.to_thread(_build, gate)) as open_gate:
        names = Names(open_gate)

        async def found(servers: Iterable[Server]) -> list[NamedTarget]:
            return [each for server in servers for each in await names.targets(server, DOQ_PORTS)]

        endpoints: Iterable[NamedTarget] | AsyncIterable[NamedTarget]
        if parsed is not None:
            endpoints = await found(chain(*parsed))
        elif isinstance(targets, AsyncIterable):
            endpoints = (each async for target in targets for each in await found(_servers(target)))
        else:
            endpoints = (each for target in targets for each in await found(_servers(target)))
        async with aclosing(verify_endpoints(endpoints, settings or VerifySettings(), open_gate)) as records:
            async for record in records:
                yield record


def _servers(target: Target) -> Iterable[Server]:
    if isinstance(target, str):
        return parse_targets(target)
    if not isinstance(target.ip, Address) or not target.port:
        raise InputError(f"{target!r} is not an address object and a port from 1 to 65535")
    return [Server(target.ip, target.port)]


def _build(gate: GateSettings | None) -> Gate:
    return (gate or GateSettings()).build(Location.from_environment())
