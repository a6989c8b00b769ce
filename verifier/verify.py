"""Endpoints in, records out."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Callable, Collection, Iterable
from contextlib import aclosing, closing
from dataclasses import replace
from functools import partial

from blocklists.addresses import Address, unmapped
from blocklists.errors import InputError
from blocklists.gate import Gate
from verifier.bystanders import SurveyQuota, check_sparingly
from verifier.certificates.chain import Authorities
from verifier.checks.ddr import doq_ports, own_names
from verifier.checks.endpoint import Prober
from verifier.contact import ContactRule
from verifier.ledger import Ledger
from verifier.record import Designation, Endpoint, Record
from verifier.schedule import Schedule
from verifier.settings import VerifySettings
from verifier.target import Target
from verifier.workers import Workers

Endpoints = Iterable[Endpoint | Target] | AsyncIterable[Endpoint | Target]

MAX_DESIGNATED = 4  # DoQ ports followed at one address


async def verify(
    endpoints: Endpoints, settings: VerifySettings, gate: Gate, quota: SurveyQuota | None = None
) -> AsyncGenerator[Record, None]:
    """Yields one record for each distinct endpoint and name, as they finish.

    The input is read only as fast as it is verified. If reading it fails, the endpoints before the fault
    are finished first. Closing or cancelling the generator closes every connection.
    """
    authorities = Authorities(settings.ca_file)
    gate.require_source_ips()
    with gate, closing(_Admission(settings, gate)) as admission:
        if isinstance(endpoints, Collection):
            rule = ContactRule(gate)
            for endpoint in endpoints:
                rule.count(_canonical(endpoint).ip)
        prober = Workers(settings, gate) if settings.workers > 1 else Prober(settings, gate, authorities)
        check: Callable[[Target], Awaitable[Record]] = prober.check
        if settings.surveys and "doq" in settings.protocols and (quota or settings.survey != "all"):
            check = partial(check_sparingly, check, quota)
        async with (
            prober,
            aclosing(admission.given(endpoints)) as targets,
            aclosing(Schedule(settings, check, admission.further).records(targets)) as records,
        ):
            async for record in records:
                yield record


def designated_targets(ip: Address, designations: Collection[Designation]) -> list[Target]:
    """The DoQ ports in a host's own DDR records, each with the name that it is to be asked by."""
    targets = []
    for port in doq_ports(designations)[:MAX_DESIGNATED]:
        names = own_names(each for each in designations if doq_ports([each]) == [port])
        targets.append(Target(ip, port, likely_name=next(iter(names), None), designated=True))
    return targets


class _Admission:
    """Lets each target in once."""

    def __init__(self, settings: VerifySettings, gate: Gate) -> None:
        self._follows = settings.follow_ddr and "doq" in settings.protocols
        self._rule = ContactRule(gate)
        self._seen = Ledger[None]()

    async def given(self, endpoints: Endpoints) -> AsyncGenerator[Target, None]:
        read = 0
        async for given in endpoints if isinstance(endpoints, AsyncIterable) else _awaitable(endpoints):
            if self._is_new(target := _canonical(given)) or target.again:
                self._rule.count(target.ip)
                yield target
            if (read := read + 1) % 100 == 0:
                await asyncio.sleep(0)  # a long run of duplicates must not starve the connections

    def further(self, target: Target, record: Record) -> list[Target]:
        if not self._follows or not record.ddr or target.designated:
            return []
        designated = designated_targets(record.ip, record.ddr)
        named = (replace(each, server_name=target.server_name) for each in designated)
        return list(filter(self._is_new, named))

    def close(self) -> None:
        self._seen.close()

    def _is_new(self, target: Target) -> bool:
        return self._seen.add(str(target).encode())


def _canonical(endpoint: Endpoint | Target) -> Target:
    target = endpoint if isinstance(endpoint, Target) else Target(*endpoint)
    ip, port = target.ip, target.port
    if not isinstance(ip, Address) or not isinstance(port, int) or not 0 < port < 65536:
        raise InputError(f"{endpoint!r} is not an address object and a port from 1 to 65535")
    return replace(target, ip=unmapped(type(ip)(ip.packed)))


async def _awaitable(endpoints: Iterable[Endpoint | Target]) -> AsyncGenerator[Endpoint | Target, None]:
    for endpoint in endpoints:
        yield endpoint
