"""Scanning, verifying and campaigns from Python, through the same gate as the commands."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, aclosing
from dataclasses import asdict, dataclass
from functools import partial
from itertools import chain
from typing import Any

from blocklists.addresses import Address
from blocklists.errors import DoqscanError as DoqscanError
from blocklists.errors import InputError as InputError
from blocklists.gate import Gate
from blocklists.lists import read_list as read_list
from blocklists.sets import AddressSet as AddressSet
from doqscan.campaigns.kind import Kind, R
from doqscan.campaigns.pages.kind import Pages
from doqscan.campaigns.pages.load import Load as Load
from doqscan.campaigns.pages.programs import find_programs
from doqscan.campaigns.pages.settings import PageSettings as PageSettings
from doqscan.campaigns.queries.kind import Queries
from doqscan.campaigns.queries.proxies.kind import ThroughProxies
from doqscan.campaigns.queries.proxies.listing import read_proxies
from doqscan.campaigns.queries.sample import Sample as Sample
from doqscan.campaigns.queries.settings import MeasureSettings as MeasureSettings
from doqscan.campaigns.running import Planned, Source, planned
from doqscan.campaigns.settings import Settings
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
from verifier.tasks import stop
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
        found = partial(_found, Names(open_gate))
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


@dataclass(frozen=True)
class SavedTargets:
    """The set that `targets --save` stored under this name."""

    name: str


Resolvers = SavedTargets | str | Iterable[Target]


async def plan_campaign(
    resolvers: Resolvers, settings: MeasureSettings | PageSettings, gate: GateSettings | None = None
) -> dict[str, Any]:
    """The row that `--dry-run` prints. It sends the resolvers nothing."""
    kind: Kind[Any, Any] = Pages() if isinstance(settings, PageSettings) else Queries()
    async with _planned(kind, resolvers, settings, gate) as campaign:
        return asdict(campaign.plan)


def measure(
    resolvers: Resolvers,
    settings: MeasureSettings | None = None,
    gate: GateSettings | None = None,
    *,
    vantage: str | None = None,
    via: str | Sequence[str] = (),
) -> AsyncGenerator[Sample, None]:
    """Stores a campaign of single queries, and yields each sample. `via` has the URLs of proxies."""
    urls = [via] if isinstance(via, str) else via
    kind = ThroughProxies(read_proxies(urls, (), [vantage] if vantage else ())) if via else Queries()
    return _rows(_planned(kind, resolvers, settings or MeasureSettings(), gate), vantage)


def load_pages(
    resolvers: Resolvers,
    settings: PageSettings,
    gate: GateSettings | None = None,
    *,
    vantage: str | None = None,
    browser: str | None = None,
    ca_file: str | None = None,
) -> AsyncGenerator[Load, None]:
    """Stores a campaign of page loads, and yields each load."""
    return _rows(_planned(Pages(find_programs(browser, ca_file)), resolvers, settings, gate), vantage)


def _planned(
    kind: Kind[Settings, R], resolvers: Resolvers, settings: Settings, gate: GateSettings | None
) -> AbstractAsyncContextManager[Planned[Settings, R]]:
    source: Source
    if isinstance(resolvers, SavedTargets):
        source = resolvers.name
    else:
        servers = list(chain(*map(_servers, [resolvers] if isinstance(resolvers, str) else resolvers)))
        source = lambda open_gate: _found(Names(open_gate), servers)  # noqa: E731
    return planned(kind, source, settings, gate or GateSettings(), Location.from_environment())


async def _rows(
    planning: AbstractAsyncContextManager[Planned[Settings, R]], vantage: str | None
) -> AsyncGenerator[R, None]:
    """The rounds run in a task of their own, so that they keep their schedule while the caller waits."""
    queue: asyncio.Queue[Sequence[R]] = asyncio.Queue()

    async def work() -> None:
        async with planning as campaign:
            if campaign.plan.addresses:
                async with campaign.stored([] if vantage is None else [vantage]) as run:
                    await run.here(queue.put_nowait)

    task = asyncio.create_task(work())
    task.add_done_callback(lambda _: queue.put_nowait(()))
    try:
        while rows := await queue.get():
            for row in rows:
                yield row
        await task
    finally:
        await stop([task])


async def _found(names: Names, servers: Iterable[Server]) -> list[NamedTarget]:
    return [each for server in servers for each in await names.targets(server, DOQ_PORTS)]


def _servers(target: Target) -> Iterable[Server]:
    if isinstance(target, str):
        return parse_targets(target)
    if not isinstance(target.ip, Address) or not target.port:
        raise InputError(f"{target!r} is not an address object and a port from 1 to 65535")
    return [Server(target.ip, target.port)]


def _build(gate: GateSettings | None) -> Gate:
    return (gate or GateSettings()).build(Location.from_environment())
