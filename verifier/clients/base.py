"""The shape that the clients of all six transports share."""

import asyncio
import math
import secrets
import ssl
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import dns.message
from aioquic.tls import SessionTicket

from blocklists.gate import Gate
from verifier.clients.link import Link, LinkMaker, Moment, direct
from verifier.failures import AttemptFailed, Paused, from_os_error
from verifier.messages import Askable, Query, make_query
from verifier.record import Endpoint, Failure, Framing, Stage

L = TypeVar("L", bound=Link, covariant=True)

_TO_FINISH = 0.5  # seconds, beyond ten round trips


@dataclass(frozen=True, kw_only=True)
class Session:
    """What one connection hands to the next. A client ignores what does not apply to its transport."""

    server_name: str | None = None
    alpns: tuple[str, ...] | None = None  # None offers the transport's usual ones
    quic_version: int | None = None
    key_group: int | None = None  # the key share that a QUIC server took
    framing: Framing | None = None  # of DoQ queries; None follows the ALPN
    method: str = "POST"
    path: str = "/dns-query"
    max_tls: ssl.TLSVersion = ssl.TLSVersion.TLSv1_3
    ticket: SessionTicket | ssl.SSLSession | None = None
    token: bytes = b""

    def cold(self) -> Self:
        """How to talk to the server, without anything that shortens a handshake."""
        return replace(self, ticket=None, token=b"", key_group=None)


@dataclass(frozen=True, kw_only=True)
class Options:
    timeout: float = 5.0  # from the first packet to the first answer, and then for each query
    patience: float | None = None  # a shorter wait for a server that sends nothing at all
    zero_rtt: bool = False  # DoQ and DoH3: send the first query as early data, if the ticket allows
    tickets: bool = True  # DoQ and DoH3: ask for a session ticket
    # Saves work and packets at the cost of exact moments: TLS is set up only once TCP has connected, and
    # QUIC's last handshake packet waits to leave with the query.
    thrifty: bool = False
    keepalive: bool = False  # Do53 over TCP and DoT: ask for edns-tcp-keepalive
    fast_open: bool = False
    copies: int = 1  # Do53 over UDP: how often a query is sent within its timeout, while nothing answers
    anonymous: bool = False  # DoH and DoH3: send no User-Agent, and so no contact
    # DoQ and DoH3: find out `amplification_limited`. This holds back ACKs, and so slows the handshake.
    watch_amplification: bool = False
    follow_versions: bool = True  # act on QUIC's Version Negotiation
    # Gets the chain of every handshake that is not resumed, before a query is sent. It raises to refuse it.
    vet: Callable[[tuple[bytes, ...]], None] | None = None


@dataclass(frozen=True)
class Exchange:
    response: dns.message.Message
    asked: Moment  # as the query left; the counts are from before it
    written: Moment  # the same time; the counts include the query
    answered: Moment  # as the last byte of the response arrived, before we decoded it


class Client(ABC, Generic[L]):
    """One connection: `connect`, `query` any number of times in turn, and always `finish` or `close`.

    These raise AttemptFailed, whatever the server sends, or Paused. What was learned stays readable
    afterwards. The connection makes progress only during a call, and never retries by itself.

    For queries in parallel, use `submit`, `flush` and `collect` in place of `query`.
    """

    link_type: type[L]
    encrypted: ClassVar[bool] = True
    # DoQ requires message ID 0 and DoH recommends it. Neither allows edns-tcp-keepalive.
    plain_dns: ClassVar[bool] = False

    def __init__(
        self,
        endpoint: Endpoint,
        gate: Gate,
        session: Session | None = None,
        options: Options | None = None,
        links: LinkMaker = direct,
    ) -> None:
        self.endpoint = endpoint
        self.session = session or Session()  # kept up to date, for the next connection
        self.options = options or Options()
        self.contact = gate.contact
        self.link = cast(
            L, links(self.link_type, endpoint, gate, self.options.timeout, self.options.patience)
        )
        # When the handshake's last byte arrived; the counts include our closing flight. None for UDP.
        self.established: Moment | None = None
        self.rtt: float | None = None  # the transport's own estimate, in seconds
        self.resumed = False
        self.zero_rtt = False  # the server accepted our early data
        self.alpn: str | None = None
        self.tls_version: str | None = None
        self.http_version: str | None = None
        self.chain: tuple[bytes, ...] = ()  # DER, leaf first; a resumed handshake has none
        # The key of each submitted query that has ended, with its response or its AttemptFailed.
        self.finished: list[tuple[int, Any]] = []
        self._queries = 0
        self._failed = False

    @property
    def started(self) -> float | None:
        """The `time.monotonic()` at which the first packet left."""
        return self.link.started

    @property
    def stage(self) -> Stage:
        if self.established:
            return Stage.QUERY
        return Stage.HANDSHAKE if self.link.heard else Stage.CONNECT

    async def connect(self) -> None:
        """Completes the handshake, unless 0-RTT is possible: then it all waits for the first query."""
        with self._failures():
            await self._connect()

    async def query(self, name: str, rdtype: str = "A") -> Exchange:
        ident = secrets.randbits(16) if self.plain_dns else 0
        query = make_query(name, rdtype, ident=ident, padded=self.encrypted, keepalive=self._keepalive)
        if self._queries:
            self.link.renew()
        self._queries += 1
        with self._failures():
            return await self._exchange(query)

    @property
    def has_room(self) -> bool:
        """Whether the server would take another query now."""
        return True

    def submit(self, query: Askable[Any]) -> int:
        """Queues a query whose ID is 0, and returns the key under which it will show in `finished`."""
        self._queries += 1
        with self._failures():
            return self._submit(query)

    async def flush(self) -> None:
        """Sends what is queued or due."""
        with self._failures():
            await self._send_queued()

    async def collect(self, until: float = math.inf) -> None:
        """Waits for the server once, and adds to `finished`. Cancelling it loses nothing."""
        with self._failures():
            await self._collect(until)

    async def wait_for_ticket(self, seconds: float | None = None) -> bool:
        """Whether `session` now holds a ticket from this connection. By default waits five round trips."""
        if seconds is None:
            seconds = 0.1 + 5 * (self.rtt or 0)
        try:
            with self._failures():
                return await self._wait_for_ticket(monotonic() + seconds)
        except AttemptFailed as error:
            if error.failure is Failure.EXCLUDED:
                raise
            return False

    async def finish(self) -> None:
        """Closes once the server has confirmed the handshake. Some never recover from a broken one."""
        until, cancelled = monotonic() + _TO_FINISH + 10 * (self.rtt or 0), None
        with self, suppress(AttemptFailed, Paused), self._failures():
            try:
                await self._finish_handshake(until)
            except asyncio.CancelledError as error:
                cancelled = error
                await self._finish_handshake(until)
        if cancelled:
            raise cancelled

    def close(self) -> None:
        """Says goodbye if the gate allows it, and frees the socket."""
        try:
            with suppress(Exception):  # a connection that failed may be in any state
                self._say_goodbye()
        finally:
            self.link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.finish()

    @property
    def _keepalive(self) -> bool:
        return False

    @abstractmethod
    async def _connect(self) -> None: ...

    @abstractmethod
    async def _exchange(self, query: Query) -> Exchange: ...

    @abstractmethod
    def _submit(self, query: Askable[Any]) -> int: ...

    @abstractmethod
    async def _send_queued(self) -> None: ...

    @abstractmethod
    async def _collect(self, until: float) -> None: ...

    def _vet(self) -> None:
        if self.options.vet and not self.resumed:
            self.options.vet(self.chain)

    async def _wait_for_ticket(self, until: float) -> bool:
        return False

    async def _finish_handshake(self, until: float) -> None:
        return

    def _say_goodbye(self) -> None:
        return

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except Paused:
            raise
        except AttemptFailed as error:
            error.stage, self._failed = self.stage, True
            raise
        except Exception as error:
            failed = self._name_failure(error)
            failed.stage, self._failed = self.stage, True
            raise failed from error

    def _name_failure(self, error: Exception) -> AttemptFailed:
        if isinstance(error, OSError):
            return from_os_error(error)
        # Parsers meet bytes here that their authors never saw, and raise anything.
        return AttemptFailed(Failure.BAD_RESPONSE, f"{type(error).__name__}: {error}")
