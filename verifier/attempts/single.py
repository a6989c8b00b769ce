"""Makes single attempts within our own limits, and repeats those that our side spoiled."""

import asyncio
import copy
import errno
import os
import resource
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from time import monotonic
from typing import Self

import dns.rcode

from blocklists.gate import Gate
from verifier.answers import read_answer
from verifier.attempts.turns import Turn
from verifier.clients import CLIENTS, Client, Exchange, Link, Options, Session
from verifier.clients.doq import DoqClient
from verifier.clients.link import LinkMaker, direct
from verifier.failures import AttemptFailed, Paused
from verifier.messages import status_of
from verifier.prefixes import PrefixPacer, is_public
from verifier.record import Answer, Endpoint, Failure, Status
from verifier.settings import VerifySettings

_SPARE_DESCRIPTORS = 64  # for the inventory, the gate's files, and imports
_LOCAL_RETRIES = (0.05, 0.2, 0.75, 2.0)  # the pauses before them
_SCARCITY = 30.0
_CATCH_UP = 0.01
_COPIES = 3  # about as many as TCP and QUIC send of their first packet
_LEAST_TIME = 0.2  # of its timeout. With less, an attempt might only start a handshake and break it off


@dataclass
class Budget:
    """Seconds that may still be spent waiting for a host. Waiting for our own limits is free."""

    left: float


@dataclass(frozen=True)
class Call:
    """What one connection is to do."""

    protocol: str
    endpoint: Endpoint
    session: Session
    options: Options
    question: tuple[str, str] | None = None  # name and type; None stops after the handshake
    wants_ticket: bool = False
    talk: Callable[[Client[Link]], Awaitable[None]] | None = None  # goes on from there, before the close
    client: type[Client[Link]] | None = None  # in place of the protocol's usual one


@dataclass(frozen=True)
class Attempt:
    call: Call
    client: Client[Link]  # closed
    exchange: Exchange | None = None
    error: AttemptFailed | None = None

    @property
    def failure(self) -> Failure | None:
        return self.error.failure if self.error else None

    @property
    def undecided(self) -> bool:
        """For a server that has answered before: this failure is no refusal of what we offered."""
        return self.failure is not None and (self.failure.is_silence or self.failure is Failure.LOCAL_ERROR)

    @property
    def rcode(self) -> str | None:
        return dns.rcode.to_text(self.exchange.response.rcode()) if self.exchange else None

    @cached_property
    def answer(self) -> Answer | None:
        return read_answer(self.exchange.response) if self.exchange else None

    @cached_property
    def status(self) -> Status:
        if self.exchange is None:
            return Status.HANDSHAKE if self.client.established else Status.FAILED
        # Only of our own question do we know that it has a public address.
        lenient = self.call.question != (VerifySettings.query, "A") or not is_public(self.call.endpoint.ip)
        return status_of(self.exchange.response, allow_reserved=lenient)


class Excluded(Exception):
    """Ends all work on an address."""

    def __init__(self, error: AttemptFailed) -> None:
        self.error = error


class _Limits:
    """What all connections of a process share."""

    def __init__(self, connect_rate: float) -> None:
        self.sockets = asyncio.Semaphore(_free_descriptors())
        self.open = 0
        self._rate = connect_rate
        self._starts = asyncio.Lock()
        self._due = 0.0

    async def pace(self) -> None:
        # Even without a limit, one start for each turn of the event loop: when the processor is the
        # bottleneck, connections then queue here, before their clocks run.
        async with self._starts:
            self._due = max(self._due, monotonic() - _CATCH_UP)
            await asyncio.sleep(max(0.0, self._due - monotonic()))
            self._due += 1 / self._rate if self._rate else 0


class Dialer:
    def __init__(
        self, settings: VerifySettings, gate: Gate, prefix_rate: float = 0, links: LinkMaker = direct
    ) -> None:
        self.settings = settings
        self.gate, self._links = gate, links
        self._limits = _Limits(settings.connect_rate)
        self._prefixes = PrefixPacer(prefix_rate)
        self.drew_retry = False  # on any of its DoQ connections
        self.first_contact: dict[str, bool] = {}  # the record's fields on the first of them

    def named(self, server_name: str | None) -> Self:
        """A new dialer within the same limits. With a name, it sends that one and no other."""
        other = copy.copy(self)
        if server_name is not None:
            other.settings = replace(self.settings, sni=server_name)
        return other

    def call(self, protocol: str, endpoint: Endpoint) -> Call:
        """The first thing to try."""
        settings = self.settings
        return Call(
            protocol,
            endpoint,
            Session(server_name=settings.sni, path=settings.doh_path),
            Options(timeout=settings.timeout, keepalive=True, watch_amplification=True, copies=_COPIES),
            question=(settings.query, "A"),
        )

    async def attempt(self, call: Call, budget: Budget, turn: Turn | None = None) -> Attempt:
        """Attempts that share a `turn` reach their host one at a time.

        Raises Excluded. With links that are not direct, also their `final` failures and what `ready` raises.
        """
        pauses = list(_LOCAL_RETRIES)
        while True:
            attempt = await self._once(call, budget, turn)
            if attempt is None:
                continue
            if attempt.error and attempt.failure is Failure.EXCLUDED:
                raise Excluded(attempt.error)
            if attempt.error and attempt.error.final:
                raise attempt.error
            if attempt.failure is not Failure.LOCAL_ERROR or not pauses:
                return attempt
            await asyncio.sleep(min(pauses.pop(0), self.settings.timeout))

    async def persist(self, call: Call, budget: Budget, turn: Turn | None = None) -> Attempt:
        """An attempt, and one more if that timed out."""
        attempt = await self.attempt(call, budget, turn)
        if attempt.failure is Failure.TIMEOUT and budget.left > 0:
            return await self.attempt(call, budget, turn)
        return attempt

    async def _once(self, call: Call, budget: Budget, turn: Turn | None) -> Attempt | None:
        """None if the attempt does not count."""
        timeout = min(call.options.timeout, budget.left)
        options = replace(
            call.options, timeout=timeout, tickets=call.wants_ticket, thrifty=bool(call.question or call.talk)
        )
        kind = call.client or CLIENTS[call.protocol]
        client = kind(call.endpoint, self.gate, call.session, options, self._links)
        if budget.left < _LEAST_TIME * call.options.timeout:
            return Attempt(call, client, error=AttemptFailed(Failure.TIMEOUT, "no time was left to try"))
        async with turn.taken(client.link) if turn else nullcontext():
            await self._take_socket(call)
            out_of_descriptors = False
            try:
                async with client.link.ready():
                    attempt = await self._run(call, client, budget)
                code = attempt.error.errno if attempt and attempt.error else None
                # Something else took descriptors that we counted on. For a while we use one fewer.
                out_of_descriptors = code in (errno.EMFILE, errno.ENFILE) and self._limits.open > 0
                return None if out_of_descriptors else attempt
            finally:
                if out_of_descriptors:
                    asyncio.get_running_loop().call_later(_SCARCITY, self._limits.sockets.release)
                else:
                    self._limits.sockets.release()

    async def _take_socket(self, call: Call) -> None:
        """Waits for all our limits: the prefix's first, so that its queue holds nothing that others need."""
        async with self._prefixes.start(call.endpoint.ip, call.protocol):
            await self._limits.sockets.acquire()
            try:
                await self.gate.wait()
                if self.gate.allows(call.endpoint.ip):
                    await self._limits.pace()
            except BaseException:
                self._limits.sockets.release()
                raise

    async def _run(self, call: Call, client: Client[Link], budget: Budget) -> Attempt | None:
        exchange = failed = None
        self._limits.open += 1
        try:
            await client.connect()
            if call.question:
                exchange = await client.query(*call.question)
            if call.wants_ticket:
                await client.wait_for_ticket()
            if call.talk:
                await call.talk(client)
        except AttemptFailed as error:
            failed = error.with_traceback(None)
            failed.__cause__ = failed.__context__ = None  # their frames hold the connection's buffers
        except Paused:
            # So that the close can be sent: an abandoned handshake blocks some servers.
            await self.gate.wait()
            return None
        finally:
            self._limits.open -= 1
            await client.finish()
            self._prefixes.end(call.endpoint.ip, call.protocol, client.link.packets, client.link.elapsed)
            if isinstance(client, DoqClient) and client.started is not None:
                self.drew_retry |= client.engine.retried
                self.first_contact = self.first_contact or {
                    "first_packet_lost": client.first_packet_lost,
                    "first_reply_stateless": client.first_reply_stateless,
                }
        budget.left -= min(client.link.elapsed, client.options.timeout)
        return Attempt(call, client, exchange, failed)


def _free_descriptors() -> int:
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    try:
        used = len(os.listdir("/proc/self/fd"))
    except OSError:
        used = 0
    free = limit - used
    return max(1, free - min(_SPARE_DESCRIPTORS, free // 2))
