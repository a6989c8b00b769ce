"""Endpoints in, findings out."""

import asyncio
from collections.abc import Callable, Collection, Iterable
from datetime import UTC, datetime

from blocklists.addresses import Address
from blocklists.errors import InputError
from blocklists.gate import Gate
from verifier.attempts.single import Dialer, Excluded
from verifier.certificates.chain import Authorities
from verifier.conformance.catalogue import CHECKS, Check
from verifier.conformance.findings import (
    MAX_ENDPOINTS,
    MAX_OWN_ADDRESSES,
    CheckSettings,
    Examination,
    Finding,
    Outcome,
    Result,
    skipped,
)
from verifier.conformance.live import large_query
from verifier.conformance.server import Server, Untried
from verifier.contact import ContactRule
from verifier.record import Record, Status
from verifier.settings import VerifySettings
from verifier.target import Target
from verifier.tasks import together


def chosen(settings: CheckSettings) -> list[Check]:
    """The checks that are to run. Raises for settings that cannot be followed."""
    large_query(settings.large_query)
    names = [check.name for check in CHECKS[1:]]
    for name in settings.skip:
        if name == CHECKS[0].name:
            raise InputError(f"--skip cannot leave out {name}, which all the others need")
        if name not in names:
            raise InputError(f"--skip has no {name!r}; choose from {', '.join(names)}")
    return [c for c in CHECKS if c.name not in settings.skip and not (c.malformed and settings.gentle)]


class Roster:
    """Takes each target once, and raises as soon as there are too many."""

    def __init__(self, settings: CheckSettings, gate: Gate) -> None:
        self.targets: dict[Target, None] = {}
        self._addresses: set[Address] = set()
        self._provokes = any(check.malformed for check in chosen(settings))
        self._rule = ContactRule(gate)

    def add(self, target: Target) -> None:
        self.targets[target] = None
        self._addresses.add(target.ip)
        if self._provokes and len(self._addresses) > MAX_OWN_ADDRESSES:
            raise InputError(
                f"more than {MAX_OWN_ADDRESSES} addresses need --gentle: "
                "the checks with malformed messages are for servers of your own"
            )
        if len(self.targets) > MAX_ENDPOINTS:
            raise InputError(
                f"more than the limit of {MAX_ENDPOINTS:,} endpoints; "
                "for a census, use `run` and `trends --by finding`"
            )
        self._rule.count(target.ip)


async def examine(
    targets: Iterable[Target],
    dialing: VerifySettings,
    settings: CheckSettings,
    gate: Gate,
    on_each: Callable[[Examination], object] = lambda _: None,
) -> list[Examination]:
    """One for each distinct target, in their order. Nothing is sent before all have been read."""
    checks, authorities = chosen(settings), Authorities(dialing.ca_file)
    with gate:
        gate.require_source_ips()
        roster = Roster(settings, gate)
        for target in targets:
            roster.add(target)
        dialer = Dialer(dialing, gate, dialing.prefix_rate)
        room = asyncio.Semaphore(dialing.concurrency)
        turns = {target.ip: asyncio.Lock() for target in roster.targets}

        async def one(target: Target) -> Examination:
            async with turns[target.ip], room:
                found = await _examine(
                    target, dialer.named(target.server_name), settings, checks, authorities
                )
            on_each(found)
            return found

        return list(await together([one(target) for target in roster.targets]))


async def _examine(
    target: Target,
    dialer: Dialer,
    settings: CheckSettings,
    checks: Collection[Check],
    authorities: Authorities,
) -> Examination:
    seconds = None
    try:
        server = await Server.meet(target.endpoint, dialer, settings, authorities)
        record, seconds = server.record, server.seconds
        outcomes = {check: await _outcome(check, server) for check in checks if not check.malformed}
        # Last, since they may upset the server. Together, since each may have to wait out a silence.
        rest = [check for check in checks if check.malformed]
        outcomes |= zip(rest, await together([_outcome(check, server) for check in rest]), strict=True)
    except Excluded as excluded:  # nothing that was learned about the address is kept
        error, seconds = excluded.error, None
        record = Record(
            ip=target.ip,
            port=target.port,
            time=datetime.now(UTC),
            status=Status.FAILED,
            failure=error.failure,
            stage=error.stage,
            detail=error.detail,
        )
        outcomes = {check: _judged(check, record) for check in checks}
    findings = []
    for check in CHECKS:
        flag = "--skip" if check.name in settings.skip else "--gentle"
        each = outcomes.get(check) or skipped(f"left out by {flag}")
        findings.append(Finding(check.name, each.result, each.detail, each.remedy, check.reference))
    return Examination(dialer.settings.sni, record, tuple(findings), seconds)


def _judged(check: Check, record: Record) -> Outcome:
    if check.of_record and (outcome := check.of_record(record)):
        return outcome
    return skipped("there was no response" if record.verified else "there was no session")


async def _outcome(check: Check, server: Server) -> Outcome:
    """What lost packets could explain is tried again, on new connections."""
    assert server.record.status is not None
    if check.of_server is None or server.record.status.rank < check.needs.rank:
        return _judged(check, server.record)
    outcomes = []
    for _ in range(2):
        try:
            outcome = await check.of_server(server) or _judged(check, server.record)
        except Untried as error:
            outcome = skipped(f"could not be tried: {error}", doubtful=True)
        if not outcome.doubtful or outcome.result is Result.PASS:
            return outcome
        outcomes.append(outcome)
    # Seen once and then untried is not seen twice.
    return next((each for each in outcomes if each.result is Result.SKIP), outcomes[-1])
