"""Meets the server under test, and opens further connections to it in the way that worked."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, Self, TypeVar

from verifier.attempts.single import Attempt, Budget, Dialer
from verifier.attempts.variations import search, verdict
from verifier.certificates.chain import Authorities
from verifier.checks.features import first_sight
from verifier.conformance.findings import CheckSettings
from verifier.conformance.witness import Witness
from verifier.messages import Query, make_query
from verifier.record import Endpoint, Record

T = TypeVar("T")

_SILENCE = 0.9  # of a timeout, for each of two tries: a dead server takes no more than two, all told
_FIRST_CONTACT = 3  # timeouts, for a server that talks
_LEAST_PATIENCE = 1.0  # seconds


class Untried(Exception):
    """The connection for a check failed before the check could say anything."""


def witness(attempt: Attempt) -> Witness:
    assert isinstance(attempt.client, Witness)
    return attempt.client


@dataclass
class Server:
    dialer: Dialer
    settings: CheckSettings
    first: Attempt
    record: Record
    fresh: bool = True  # the ticket and the token of `first` have not been used

    @classmethod
    async def meet(
        cls, endpoint: Endpoint, dialer: Dialer, settings: CheckSettings, authorities: Authorities
    ) -> Self:
        time, timeout = datetime.now(UTC), dialer.settings.timeout
        call = dialer.call("doq", endpoint)
        options = replace(call.options, patience=_SILENCE * timeout)
        call = replace(call, client=Witness, options=options, wants_ticket=True)
        first = await search(dialer, [call], Budget(_FIRST_CONTACT * timeout))
        fields = verdict(first, authorities) | first_sight(first)
        fields |= {"framing": witness(first).framing, "answer": first.answer}
        return cls(dialer, settings, first, Record(ip=endpoint.ip, port=endpoint.port, time=time, **fields))

    @property
    def seconds(self) -> float | None:
        """From the first packet to the first answer."""
        exchange, started = self.first.exchange, self.first.client.started
        return exchange.answered.time - started if exchange and started else None

    @property
    def patience(self) -> float:
        """How long silence must last to mean that nothing will come."""
        return min(self.dialer.settings.timeout, max(_LEAST_PATIENCE, 4 * (self.seconds or 0)))

    def query(self, ident: int = 0, keepalive: bool = False) -> Query:
        return make_query(self.dialer.settings.query, "A", ident=ident, padded=True, keepalive=keepalive)

    async def connect(
        self,
        talk: Callable[[Any], Awaitable[None]] | None = None,
        timeout: float | None = None,
        **session: Any,
    ) -> Attempt:
        """A new connection, with these changes to a session that shortens nothing."""
        call = self.first.call
        call = replace(
            call,
            session=replace(self.first.client.session.cold(), **session),
            options=replace(call.options, timeout=timeout or call.options.timeout, watch_amplification=False),
            question=None,
            talk=talk,
            wants_ticket=talk is not None,
        )
        return await self.dialer.attempt(call, Budget(call.options.timeout))

    async def talk(self, script: Callable[[Witness], Awaitable[T]]) -> T:
        """Runs the script on a connection of its own."""
        results: list[T] = []

        async def run(client: Witness) -> None:
            results.append(await script(client))

        attempt = await self.connect(run)
        if not results:
            raise Untried(attempt.error.detail if attempt.error else "no connection")
        return results[-1]
