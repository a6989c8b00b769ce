"""Forwards queries to one server, over any of the six transports."""

import asyncio
from dataclasses import replace
from time import monotonic
from typing import NamedTuple, Self
from weakref import WeakSet

from blocklists.gate import Gate
from doqscan.stub.connection import Connection, Lost, Moved
from doqscan.stub.wire import TC, Outgoing, Question, Reply, read_request
from verifier.certificates.chain import Authorities
from verifier.clients import CLIENTS, Client, Link, Options, Session
from verifier.clients.quic import QuicClient
from verifier.failures import AttemptFailed
from verifier.record import Endpoint, Failure

TIMEOUT = 4.0
IDLE_SECONDS = 25.0  # many NATs forget a UDP flow after 30
# One takes the queries. The others were retired, because they had no stream left, and are finishing theirs.
MAX_CONNECTIONS = 4
_QUIC_SILENCE = 1.0  # a live server acknowledges at once, and a restarted one may ignore us
_FIRST_RESEND = 0.5
_MAX_FRUITLESS = 3  # connections: a stale one, one that is resumed, and a cold one
_HANDSHAKES_KEPT = 64


class Handshake(NamedTuple):
    resumed: bool
    zero_rtt: bool


class Forwarder:
    """Opens a connection when it needs one, and sends a query again whose connection ends.

    With `authorities`, the certificate must be trusted, and valid for the session's server name or, without
    one, for the address.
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
    ) -> None:
        self.protocol = protocol
        self.endpoint = endpoint
        self.session = session or Session()  # for the next connection
        if protocol == "dot" and self.session.alpns is None:
            self.session = replace(self.session, alpns=())  # DoT needs none, and Hickory rejects "dot"
        self.handshakes: list[Handshake] = []  # since the last `drop`
        self._kind = CLIENTS["do53_tcp" if protocol == "do53_udp" else protocol]
        self._gate = gate
        self._authorities = authorities
        self._timeout = timeout
        self._options = Options(
            timeout=max(IDLE_SECONDS, timeout),
            zero_rtt=zero_rtt,
            thrifty=True,
            vet=self._vet if authorities else None,
        )
        self._cold = self.session.cold()
        self._takes_token = True
        self._token_failed = False
        self._current: Connection | None = None
        self._began_cold = self._began_with_token = False  # the current connection
        self._noted: WeakSet[Connection] = WeakSet()
        self._open: set[Connection] = set()

    async def ask(self, wire: bytes) -> bytes:
        """The response to a query. Raises Malformed, AttemptFailed or Paused."""
        request = read_request(wire)
        return request.answer(await self.resolve(request.question))

    async def resolve(self, question: Question) -> Reply:
        """Raises AttemptFailed or Paused."""
        query = Outgoing(question, padded=self._kind.encrypted)
        try:
            async with asyncio.timeout(self._timeout):
                if self.protocol == "do53_udp" and not (reply := await self._over_udp(query)).flags & TC:
                    return reply
                return await self._over_connection(query)
        except TimeoutError:
            raise AttemptFailed(Failure.TIMEOUT, "no answer in time") from None

    async def drop(self) -> None:
        """Closes the connection, once its ticket is here. The next one resumes the session."""
        await self._hang_up(wants_ticket=True)
        self.handshakes = []

    async def close(self) -> None:
        await self._hang_up(wants_ticket=False)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _hang_up(self, wants_ticket: bool) -> None:
        connections = list(self._open)
        for connection in connections:
            connection.hang_up(wants_ticket)
        await asyncio.gather(*(connection.task for connection in connections), return_exceptions=True)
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
            connection = self._connection()
            answered, was_cold = connection.answered, self._began_cold
            try:
                reply = await connection.ask(query)
            except Moved:
                continue
            except Lost as lost:
                fruitless += connection.answered == answered
                hopeless = was_cold and not connection.client.established
                if hopeless or fruitless >= _MAX_FRUITLESS or lost.failure is Failure.EXCLUDED:
                    raise
            else:
                if connection not in self._noted:
                    self._note(connection)
                return reply

    def _connection(self) -> Connection:
        if self._current is None or self._current.retired:
            self._learn()
            session, self.session = self.session, self._cold
            self._began_cold, self._began_with_token = session == self._cold, bool(session.token)
            client = self._kind(self.endpoint, self._gate, session, self._options)
            silence = _QUIC_SILENCE if isinstance(client, QuicClient) else self._timeout
            within = 2 * _QUIC_SILENCE if session.token else self._timeout
            connection = Connection(client, within, silence, lambda: len(self._open) < MAX_CONNECTIONS)
            connection.task.add_done_callback(lambda _: self._open.discard(connection))
            self._open.add(connection)
            self._current = connection
        return self._current

    def _note(self, connection: Connection) -> None:
        self._noted.add(connection)
        client = connection.client
        self.handshakes = [
            *self.handshakes[1 - _HANDSHAKES_KEPT :],
            Handshake(client.resumed, client.zero_rtt),
        ]
        # Knot DNS 3.4 gives out tokens, and then fails the connections that present one.
        self._takes_token &= not self._token_failed

    def _learn(self) -> None:
        """Takes what the last connection has for the next."""
        if self._current is None:
            return
        client: Client[Link] = self._current.client
        self._current = None
        self._token_failed = self._began_with_token and not client.established
        if client.established:
            # RFC 9250 section 5.5.3: a token is for use only together with a ticket.
            with_token = self._takes_token and client.session.ticket is not None
            self.session = client.session if with_token else replace(client.session, token=b"")

    def _vet(self, chain: tuple[bytes, ...]) -> None:
        assert self._authorities is not None
        name = self._cold.server_name
        certificate = self._authorities.describe(chain, self.endpoint.ip, name)
        if certificate is None or not certificate.trusted:
            raise AttemptFailed(Failure.TLS_ERROR, "the certificate is not trusted")
        if not (certificate.valid_for_name if name else certificate.valid_for_address):
            raise AttemptFailed(Failure.TLS_ERROR, f"the certificate is not for {name or self.endpoint.ip}")
