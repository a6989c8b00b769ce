"""Finds where a resolver answers and how it wants to be asked, in the same way for every kind."""

from collections import defaultdict
from dataclasses import dataclass, field

from blocklists.addresses import Address
from doqscan.campaigns.targets import Route
from doqscan.forwarding.resumption import Resumption
from verifier.attempts.single import Attempt, Budget, Call, Dialer, Excluded
from verifier.attempts.variations import search
from verifier.clients import Options, Session
from verifier.record import OUR_FAILURES, Endpoint

_SEARCH_TIMEOUTS = 3


@dataclass
class _Known:
    """What earlier connections found out about one protocol at one address."""

    endpoint: Endpoint | None = None
    session: Session | None = None
    resumption: Resumption = field(default_factory=Resumption)


class Servers:
    def __init__(self, dialer: Dialer) -> None:
        self.dialer = dialer
        self._known: dict[tuple[Address, str], _Known] = defaultdict(_Known)

    def resumption(self, ip: Address, route: Route) -> Resumption:
        return self._known[ip, route.protocol].resumption

    async def reach(self, ip: Address, route: Route, name: str, wants_ticket: bool) -> Attempt:
        """Asks for the name's address. Raises AttemptFailed for an exclusion or our own trouble."""
        known, timeout = self._known[ip, route.protocol], self.dialer.settings.timeout
        endpoints = [known.endpoint] if known.endpoint else [Endpoint(ip, port) for port in route.ports]
        session = known.session or Session(server_name=route.server_name, path=route.path)
        calls = [
            Call(route.protocol, endpoint, session, Options(timeout=timeout), (name, "A"), wants_ticket)
            for endpoint in endpoints
        ]
        dialer = self.dialer.named(route.server_name if route.own_name else None)
        try:
            attempt = await search(dialer, calls, Budget(_SEARCH_TIMEOUTS * timeout))
        except Excluded as excluded:
            raise excluded.error from None
        if attempt.error and attempt.failure in OUR_FAILURES:
            raise attempt.error
        if attempt.exchange:
            known.endpoint, known.session = attempt.call.endpoint, attempt.client.session.cold()
        else:
            known.session = None  # the server may have changed its ways
        return attempt
