"""Forwards queries to one server, over any of the six transports."""

import asyncio
from collections import deque
from dataclasses import replace
from time import monotonic
from typing import NamedTuple, Self

from blocklists.gate import Gate
from doqscan.forwarding.connection import Lost
from doqscan.forwarding.pool import Pool
from doqscan.forwarding.resumption import Resumption
from doqscan.forwarding.wire import AD, TC, Outgoing, Question, Reply, read_request
from verifier.certificates.chain import Authorities
from verifier.clients import CLIENTS, Client, Link, Options, Session
from verifier.failures import AttemptFailed
from verifier.record import Endpoint, Failure

TIMEOUT = 4.0
IDLE_SECONDS = 25.0  # many NATs forget a UDP flow after 30
_FIRST_RESEND = 0.5
_MAX_FRUITLESS = 3  # connections: a stale one, one that is resumed, and a cold one
_HANDSHAKES_KEPT = 64


class Handshake(NamedTuple):
    resumed: bool
    zero_rtt: bool


class Forwarder:
    """Opens a connection when it needs one, and sends a query again whose connection ends.

    With `authorities`, the certificate must be trusted, and valid for the session's server name or, without
    one, for the address. Only then, and over an encrypted transport, is the AD bit passed on (RFC 4035
    section 4.9.3). A `private` one does not say who it is, and forbids the server to pass our address on.
    """

    def __init__(
        self,
        protocol: str,
        endpoint: Endpoint,
        gate: Gate,
        session: Session | None = None,
        *,
        zero_rtt: bool = True,
        authorities: Authorities | None = None,
        timeout: float = TIMEOUT,
        resumption: Resumption | None = None,
        private: bool = False,
    ) -> None:
        self.protocol = protocol
        self.endpoint = endpoint
        self.session = session or Session()  # for the next connection
        if protocol == "dot" and self.session.alpns is None:
            self.session = replace(self.session, alpns=())  # DoT needs none, and Hickory rejects "dot"
        self._kind = CLIENTS["do53_tcp" if protocol == "do53_udp" else protocol]
        self._gate = gate
        self._authorities = authorities
        self._timeout = timeout
        self._options = Options(
            timeout=max(IDLE_SECONDS, timeout),
            zero_rtt=zero_rtt,
            thrifty=True,
            anonymous=private,
            vet=self._vet if authorities else None,
        )
        self._cold = self.session.cold()
        self._resumption = resumption or Resumption(tls12=True)
        self._pool = Pool(self._client, timeout)
        self._earlier: deque[Handshake] = deque(maxlen=_HANDSHAKES_KEPT)
        self._last: tuple[Client[Link], bool] | None = None  # not yet learned from; whether it had a token
        self._answered = 0

    @property
    def handshakes(self) -> list[Handshake]:
        """Since the last `drop`."""
        last = self._last and self._last[0]
        return [
            *self._earlier,
            *([Handshake(last.resumed, last.zero_rtt)] if last and last.established else []),
        ]

    async def ask(self, wire: bytes) -> bytes:
        """The response to a query. Raises Malformed, AttemptFailed or Paused."""
        request = read_request(wire)
        return request.answer(await self.resolve(request.question))

    async def resolve(self, question: Question) -> Reply:
        """Raises AttemptFailed or Paused."""
        query = Outgoing(question, padded=self._kind.encrypted, private=self._options.anonymous)
        try:
            async with asyncio.timeout(self._timeout):
                if self.protocol != "do53_udp" or (reply := await self._over_udp(query)).flags & TC:
                    reply = await self._over_connection(query)
        except TimeoutError:
            raise AttemptFailed(Failure.TIMEOUT, "no answer in time") from None
        if reply.flags & AD and not (self._kind.encrypted and self._authorities):
            return replace(reply, flags=reply.flags & ~AD)
        return reply

    async def drop(self) -> None:
        """Closes the connections, once their tickets are here. The next one resumes the session."""
        await self._hang_up(wants_ticket=True)
        self._earlier.clear()

    async def close(self) -> None:
        await self._hang_up(wants_ticket=False)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _hang_up(self, wants_ticket: bool) -> None:
        await self._pool.hang_up(wants_ticket)
        self._learn()

    async def _over_udp(self, query: Outgoing) -> Reply:
        # A socket for each query, so that the kernel picks a random port for each (RFC 5452).
        with CLIENTS["do53_udp"](self.endpoint, self._gate, options=self._options) as client:
            await client.connect()
            client.submit(query)
            wait = _FIRST_RESEND
            while not client.finished:
                await client.flush()
                await client.collect(monotonic() + wait)
                wait *= 2
            reply: Reply = client.finished[0][1]
            return reply

    async def _over_connection(self, query: Outgoing) -> Reply:
        fruitless = 0
        while True:
            answered = self._answered
            try:
                reply = await self._pool.ask(query)
            except Lost as lost:
                await asyncio.sleep(0)  # for the answers that came before the end to be counted
                fruitless += self._answered == answered
                if lost.final or fruitless >= _MAX_FRUITLESS:
                    raise
            else:
                self._answered += 1
                return reply

    def _client(self, beside: bool) -> Client[Link]:
        self._learn()
        session, self.session = self.session, self._cold
        if beside:  # queries wait already, and a token that fails would hold them up for a second
            session = replace(session, token=b"")
        client = self._kind(self.endpoint, self._gate, session, self._options)
        self._last = client, bool(session.token)
        return client

    def _learn(self) -> None:
        """Takes what the last connection has for the next."""
        if self._last:
            (client, had_token), self._last = self._last, None
            self._resumption.note(had_token, client.established is not None)
            if client.established:
                self._earlier.append(Handshake(client.resumed, client.zero_rtt))
                self.session = self._resumption.after(client)

    def _vet(self, chain: tuple[bytes, ...]) -> None:
        assert self._authorities is not None
        name = self._cold.server_name
        certificate = self._authorities.describe(chain, self.endpoint.ip, name)
        if certificate is None or not certificate.trusted:
            why = f": {certificate.problem.words}" if certificate and certificate.problem else ""
            raise AttemptFailed(Failure.TLS_ERROR, f"the certificate is not trusted{why}")
        if not (certificate.valid_for_name if name else certificate.valid_for_address):
            raise AttemptFailed(Failure.TLS_ERROR, f"the certificate is not for {name or self.endpoint.ip}")
