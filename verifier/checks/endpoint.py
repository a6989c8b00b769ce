"""Turns one endpoint into its record, sharing what belongs to its address with the other ports there."""

import asyncio
import gc
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, Self

from blocklists.addresses import Address
from blocklists.gate import Gate
from verifier.attempts.single import Attempt, Budget, Dialer, Excluded
from verifier.attempts.turns import Turn
from verifier.attempts.variations import names_in, needs_name, search, verdict, with_names
from verifier.certificates.chain import Authorities, dns_names
from verifier.checks import ddr, other_protocols
from verifier.checks.features import Explorer, first_sight
from verifier.checks.other_protocols import Survey, Surveyor
from verifier.clients.doq import DoqClient
from verifier.ledger import Ledger
from verifier.record import OTHER_PROTOCOLS, Endpoint, ProtocolResult, Record, Status
from verifier.settings import VerifySettings
from verifier.target import Target
from verifier.tasks import stop, together

# Deadlines, in timeouts. An endpoint is promised ten, and our own work needs some of that.
_FIRST_CONTACT, _ENDPOINT = 3, 9.5
_COLLECT_AFTER = 20_000  # allocations


@dataclass
class _Host:
    """An address, for as long as one of its endpoints is being verified."""

    users: int = 0
    turn: Turn = field(default_factory=Turn)
    surveys: dict[str | None, asyncio.Task[Survey]] = field(default_factory=dict)  # by the name sent
    first_contacts: set[asyncio.Future[None]] = field(default_factory=set)  # those still under way
    names: dict[str, None] = field(default_factory=dict)
    leaves: set[bytes] = field(default_factory=set)  # the certificates that DoQ has shown

    async def doq_names(self) -> Sequence[str]:
        if self.first_contacts:
            await asyncio.wait(self.first_contacts)
        return list(self.names)

    async def doq_certified(self) -> Sequence[str]:
        await self.doq_names()
        return [name for leaf in self.leaves for name in dns_names(leaf)]


class Prober:
    """Verifies endpoints in this process. Any number of `check` calls may run at once."""

    def __init__(self, settings: VerifySettings, gate: Gate, authorities: Authorities) -> None:
        self._settings = settings
        self._authorities = authorities
        self._dialer = Dialer(settings, gate)
        self._surveys = Ledger[Survey]()
        self._hosts: dict[Address, _Host] = {}

    async def __aenter__(self) -> Self:
        # Connections hold many objects and leave few cycles: at its usual pace, the collector takes a fifth
        # of the processor and finds nothing.
        self._thresholds = gc.get_threshold()
        gc.set_threshold(max(self._thresholds[0], _COLLECT_AFTER))
        return self

    async def __aexit__(self, *_: object) -> None:
        gc.set_threshold(*self._thresholds)
        self._surveys.close()

    async def check(self, endpoint: Endpoint | Target) -> Record:
        endpoint = endpoint if isinstance(endpoint, Target) else Target(*endpoint)
        record = Record(ip=endpoint.ip, port=endpoint.port, time=datetime.now(UTC))
        host = self._hosts.setdefault(endpoint.ip, _Host())
        host.users += 1
        try:
            doq, others = await together([self._doq(endpoint, host), self._others(endpoint, host)])
            return ddr.with_own_marked(replace(record, **doq, **others))
        except Excluded as excluded:
            return self._excluded(record, excluded)
        finally:
            host.users -= 1
            if not host.users:
                del self._hosts[endpoint.ip]
                if unfinished := [survey for survey in host.surveys.values() if not survey.done()]:
                    await stop(unfinished)

    async def _others(self, target: Target, host: _Host) -> dict[str, Any]:
        if self._settings.protocols == ("doq",):
            return {}
        found = await self._survey(target, host)
        return {"protocols": dict(found.protocols), "ddr": found.ddr}

    async def _survey(self, target: Target, host: _Host) -> Survey:
        if (survey := host.surveys.get(target.server_name)) is None:
            survey = host.surveys[target.server_name] = asyncio.create_task(self._survey_once(target, host))
            # All who wait for it may have met the same exclusion first, and left.
            survey.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(survey)

    async def _survey_once(self, target: Target, host: _Host) -> Survey:
        key = f"{target.ip}#{target.server_name or ''}".encode()
        found = self._surveys.get(key)
        if found is None:
            surveyor = Surveyor(self._dialer.named(target.server_name), self._authorities)
            found = await surveyor.survey(target.ip, host.doq_names, host.doq_certified)
            if all(result.conclusive for result in found.protocols.values() if result):
                self._surveys.add(key, found)
        return found

    async def _doq(self, endpoint: Target, host: _Host) -> dict[str, Any]:
        if "doq" not in self._settings.protocols:
            return {}
        timeout = self._settings.timeout
        budget = Budget(_FIRST_CONTACT * timeout)
        attempt = await self._first_contact(endpoint, host, budget)
        budget.left += (_ENDPOINT - _FIRST_CONTACT) * timeout
        if needs_name(attempt):
            names = [*await host.doq_names(), *(await self._survey(endpoint, host)).names]
            budget.left = min(budget.left, (_ENDPOINT - other_protocols.LONGEST) * timeout)
            if calls := with_names(attempt, names):
                named = await search(self._dialer, calls, budget, host.turn)
                attempt = named if named.status.rank > attempt.status.rank else attempt
        assert isinstance(attempt.client, DoqClient)
        fields = verdict(attempt, self._authorities) | first_sight(attempt)
        if attempt.client.established and not self._settings.basic:
            fields |= await Explorer(self._dialer, attempt, budget, host.turn).explore()
        return fields | {"framing": attempt.client.framing}

    async def _first_contact(self, endpoint: Target, host: _Host, budget: Budget) -> Attempt:
        dialer = self._dialer.named(endpoint.server_name)
        call = replace(dialer.call("doq", endpoint.endpoint), wants_ticket=not self._settings.basic)
        over: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        host.first_contacts.add(over)
        try:
            attempt = await search(dialer, [call], budget, host.turn)
            host.names |= dict.fromkeys(names_in(attempt))
            host.leaves.update(attempt.client.chain[:1])
            return attempt
        finally:
            host.first_contacts.remove(over)
            over.set_result(None)

    def _excluded(self, record: Record, excluded: Excluded) -> Record:
        """Nothing that was learned about an excluded address is kept."""
        error, settings = excluded.error, self._settings
        why: dict[str, Any] = {"failure": error.failure, "stage": error.stage, "detail": error.detail}
        why["status"] = Status.FAILED
        protocols = {
            name: ProtocolResult(**why, port=settings.port_of(name)) if name in settings.protocols else None
            for name in OTHER_PROTOCOLS
        }
        return replace(record, **why, protocols=protocols)
