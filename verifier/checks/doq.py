"""Finds out whether an endpoint serves DoQ, and under which name."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from verifier.attempts.single import Attempt, Budget, Dialer
from verifier.attempts.turns import Turn
from verifier.attempts.variations import names_in, needs_name, search, verdict, with_names
from verifier.certificates.chain import Authorities, covers, dns_names
from verifier.checks import other_protocols
from verifier.checks.audit import Auditor, offers_recursion
from verifier.checks.features import Explorer, first_sight
from verifier.clients.doq import DoqClient
from verifier.record import Status
from verifier.target import Target

# Deadlines, in timeouts. An endpoint is promised ten, and our own work needs some of that.
_LIKELY_NAME, _FIRST_CONTACT, _ENDPOINT = 2, 3, 9.5


@dataclass
class DoqPorts:
    """What the DoQ ports of one address share."""

    turn: Turn = field(default_factory=Turn)
    first_contacts: set[asyncio.Future[None]] = field(default_factory=set)  # those still under way
    names: dict[str, None] = field(default_factory=dict)
    leaves: set[bytes] = field(default_factory=set)  # the certificates that they have shown

    async def doq_names(self) -> Sequence[str]:
        if self.first_contacts:
            await asyncio.wait(self.first_contacts)
        return list(self.names)

    async def doq_certified(self) -> Sequence[str]:
        await self.doq_names()
        return [name for leaf in self.leaves for name in dns_names(leaf)]


class DoqCheck:
    """Needs a dialer of its own."""

    def __init__(self, target: Target, ports: DoqPorts, dialer: Dialer, authorities: Authorities) -> None:
        self._target, self._ports, self._dialer, self._authorities = target, ports, dialer, authorities
        self._settings = dialer.settings
        self._budget = Budget(_FIRST_CONTACT * self._settings.timeout)
        self._first: Attempt | None = None

    async def verifies(self) -> bool:
        """Without help from the rest of the host."""
        return (await self._first_contact()).status is not Status.FAILED

    async def fields(self, other_names: other_protocols.Names | None) -> dict[str, Any]:
        """The record's DoQ fields. `other_names` is asked only if the server wants a name."""
        attempt, timeout, budget = await self._first_contact(), self._settings.timeout, self._budget
        budget.left += (_ENDPOINT - _FIRST_CONTACT) * timeout
        if needs_name(attempt):
            names = [*await self._ports.doq_names(), *(await other_names() if other_names else ())]
            budget.left = min(budget.left, (_ENDPOINT - other_protocols.LONGEST) * timeout)
            if calls := with_names(attempt, [name for name in names if name != self._target.likely_name]):
                named = await search(self._dialer, calls, budget, self._ports.turn)
                attempt = named if named.status.rank > attempt.status.rank else attempt
        assert isinstance(attempt.client, DoqClient)
        fields = verdict(attempt, self._authorities) | first_sight(attempt) | {"answer": attempt.answer}
        if attempt.client.established:
            fields |= self._dialer.first_contact
        if self._settings.audit and offers_recursion(attempt):
            auditor = Auditor(self._settings.questions, self._dialer.gate.allow_reserved)
            fields["audit"] = await auditor.audit(self._dialer, attempt, budget, self._ports.turn)
        if attempt.client.established and not self._settings.basic:
            fields |= await Explorer(self._dialer, attempt, budget, self._ports.turn).explore()
        # A server may send Retry only once, and then not to the connection that is described.
        retry = {"retry": True} if self._dialer.drew_retry else {}
        return fields | retry | {"framing": attempt.client.framing}

    async def _first_contact(self) -> Attempt:
        if self._first is None:
            ports = self._ports
            over: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            ports.first_contacts.add(over)
            try:
                self._first = first = await self._search()
                if first.status is not Status.FAILED and (name := first.call.session.server_name):
                    ports.names[name] = None
                ports.names |= dict.fromkeys(names_in(first))
                ports.leaves.update(first.client.chain[:1])
            finally:
                ports.first_contacts.remove(over)
                over.set_result(None)
        return self._first

    async def _search(self) -> Attempt:
        call = replace(self._dialer.call("doq", self._target.endpoint), wants_ticket=not self._settings.basic)
        name, turn = self._target.likely_name, self._ports.turn
        if name is None or self._settings.sni is not None:
            return await search(self._dialer, [call], self._budget, turn, self._target.hasty)
        # The name goes first, because a strict server may also answer SERVFAIL or nothing without it.
        share = Budget(allowed := _LIKELY_NAME * self._settings.timeout)
        call_by_name = replace(call, session=replace(call.session, server_name=name))
        named = await search(self._dialer, [call_by_name], share, turn)
        self._budget.left -= allowed - share.left
        if named.status is Status.RESOLVES and _is_certified(named):
            return named
        # The address may have passed to someone else.
        plain = await search(self._dialer, [call], self._budget, turn)
        if named.status is plain.status:
            return named if named.status is not Status.FAILED and _is_certified(named) else plain
        return max(named, plain, key=lambda attempt: attempt.status.rank)


def _is_certified(attempt: Attempt) -> bool:
    chain, name = attempt.client.chain, attempt.call.session.server_name
    return bool(chain and name and covers(dns_names(chain[0]), name))
