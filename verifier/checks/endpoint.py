"""Turns one endpoint into its record, sharing what belongs to its address with the other ports there."""

import asyncio
import gc
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from typing import Any, Self

from blocklists.addresses import Address
from blocklists.gate import Gate
from verifier.attempts.single import Dialer, Excluded
from verifier.certificates.chain import Authorities
from verifier.checks import ddr
from verifier.checks.doq import DoqCheck, DoqPorts
from verifier.checks.other_protocols import Survey, Surveyor
from verifier.ledger import Ledger
from verifier.record import OTHER_PROTOCOLS, Endpoint, ProtocolResult, Record, Status
from verifier.settings import VerifySettings
from verifier.target import Target
from verifier.tasks import stop, together

_COLLECT_AFTER = 20_000  # allocations


@dataclass
class _Host(DoqPorts):
    """An address, for as long as one of its endpoints is being verified."""

    users: int = 0
    surveys: dict[str | None, asyncio.Task[Survey]] = field(default_factory=dict)  # by the name sent


class Prober:
    """Verifies endpoints in this process. Any number of `check` calls may run at once."""

    def __init__(self, settings: VerifySettings, gate: Gate, authorities: Authorities) -> None:
        self._settings = settings
        self._authorities = authorities
        self._dialer = Dialer(settings, gate, settings.prefix_rate)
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
        if endpoint.resurvey and self._surveys.pop(_survey_key(endpoint)):
            host.surveys.pop(endpoint.server_name, None)
        try:
            return ddr.with_own_marked(
                replace(endpoint.verdict or record, **await self._fields(endpoint, host))
            )
        except Excluded as excluded:
            return self._excluded(record, excluded)
        finally:
            host.users -= 1
            if not host.users:
                del self._hosts[endpoint.ip]
                if unfinished := [survey for survey in host.surveys.values() if not survey.done()]:
                    await stop(unfinished)

    async def _fields(self, target: Target, host: _Host) -> dict[str, Any]:
        if target.verdict or "doq" not in self._settings.protocols:
            return await self._others(target, host)
        doq = DoqCheck(target, host, self._dialer.named(target.server_name), self._authorities)
        if not self._settings.surveys:
            return await doq.fields(None)
        if target.spare and not await doq.verifies() and not self._is_surveyed(target, host):
            return await doq.fields(None)
        found, others = await together(
            [doq.fields(partial(self._names, target, host)), self._others(target, host)]
        )
        return found | others

    async def _names(self, target: Target, host: _Host) -> Sequence[str]:
        return (await self._survey(target, host)).names

    async def _others(self, target: Target, host: _Host) -> dict[str, Any]:
        if not self._settings.surveys:
            return {}
        found = await self._survey(target, host)
        return {"protocols": dict(found.protocols), "ddr": found.ddr, "survey_span": found.span}

    async def _survey(self, target: Target, host: _Host) -> Survey:
        if (survey := host.surveys.get(target.server_name)) is None:
            survey = host.surveys[target.server_name] = asyncio.create_task(self._survey_once(target, host))
            # All who wait for it may have met the same exclusion first, and left.
            survey.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(survey)

    async def _survey_once(self, target: Target, host: _Host) -> Survey:
        key = _survey_key(target)
        found = self._surveys.get(key)
        if found is None:
            surveyor = Surveyor(self._dialer.named(target.server_name), self._authorities)
            found = await surveyor.survey(target.ip, host.doq_names, host.doq_certified)
            if all(result.conclusive for result in found.protocols.values() if result):
                self._surveys.add(key, found)
        return found

    def _is_surveyed(self, target: Target, host: _Host) -> bool:
        return target.server_name in host.surveys or self._surveys.get(_survey_key(target)) is not None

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


def _survey_key(target: Target) -> bytes:
    return f"{target.ip}#{target.server_name or ''}".encode()
