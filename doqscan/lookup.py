"""Looks up the host names that a user gave, at a bounded rate and within a bounded time."""

import asyncio
import logging
import socket
import threading
import time
from collections.abc import Collection, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field

from blocklists.addresses import Address, parse_address
from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.exclusions.accounts import excluded_by
from doqscan.formats.servers import Server, parse_server
from verifier.record import Endpoint
from verifier.target import Target

log = logging.getLogger(__name__)

RATE = 50  # names a second
TIMEOUT = 5.0  # for one name, once its turn has come
MAX_ADDRESSES = 64  # of one name
MAX_NAMES = 100_000  # of one command

_TRIES = 2  # over UDP


class Unresolved(DoqscanError):
    """A name has no address, or none came in time."""


def parse_resolver(text: str) -> Endpoint:
    """The value of `--resolver`: an address, with a port if that is not 53."""
    server = parse_server(text)
    if server.ip is None or server.name or server.protocol not in (None, "do53_udp"):
        raise InputError("--resolver takes the address of a plain DNS server, as ADDRESS or ADDRESS:PORT")
    return Endpoint(server.ip, server.port or 53)


@dataclass
class Lookup:
    """Asks `resolver`, through the open gate, or else the system. The caller gates the addresses."""

    gate: Gate
    resolver: Endpoint | None = None
    rate: float = RATE
    timeout: float = TIMEOUT
    _due: float = field(default=0.0, init=False)

    async def addresses(self, name: str) -> list[Address]:
        """All A and AAAA addresses, IPv4 first. Raises `Unresolved` if there is none."""
        now = time.monotonic()
        turn, self._due = max(self._due, now), max(self._due, now) + 1 / self.rate
        await asyncio.sleep(turn - now)
        try:
            found = await (self._ask(name, self.resolver) if self.resolver else self._ask_system(name))
        except Unresolved as error:
            raise Unresolved(f"{name} does not resolve: {error}") from None
        addresses = sorted(set(map(parse_address, found)), key=lambda ip: (ip.version, ip))
        if not addresses:
            raise Unresolved(f"{name} does not resolve: it has no address")
        if len(addresses) > MAX_ADDRESSES:
            raise Unresolved(f"{name} has more than the limit of {MAX_ADDRESSES} addresses")
        return addresses

    async def _ask_system(self, name: str) -> list[str]:
        answer: Future[list[str]] = Future()
        answer.set_running_or_notify_cancel()

        def ask() -> None:
            try:
                found = socket.getaddrinfo(name, None, type=socket.SOCK_DGRAM)
                answer.set_result([str(address[0]).partition("%")[0] for *_, address in found])
            except OSError as error:
                answer.set_exception(Unresolved(str(error.strerror).lower()))

        # The call cannot be interrupted, and asyncio would wait for a thread of its own at exit.
        threading.Thread(target=ask, name="look-up", daemon=True).start()
        try:
            return await asyncio.wait_for(asyncio.wrap_future(answer), self.timeout)
        except TimeoutError:
            raise Unresolved(f"the system's resolver gave no answer in {self.timeout:g} s") from None

    async def _ask(self, name: str, resolver: Endpoint) -> list[str]:
        questions = (self._records(name, rdtype, resolver) for rdtype in ("A", "AAAA"))
        answers = await asyncio.gather(*questions, return_exceptions=True)
        found = [address for answer in answers if isinstance(answer, list) for address in answer]
        for answer in answers:  # some servers fail on AAAA alone
            if isinstance(answer, BaseException) and not (found and isinstance(answer, Unresolved)):
                raise answer
        return found

    async def _records(self, name: str, rdtype: str, resolver: Endpoint) -> list[str]:
        # These bring in aioquic and dnspython, which a command's start should not wait for.
        import dns.exception
        import dns.flags
        import dns.rcode

        from verifier.clients import CLIENTS, Options
        from verifier.failures import AttemptFailed, Paused

        protocol, cause = "do53_udp", "no answer"
        for _ in range(_TRIES):
            options = Options(timeout=self.timeout / _TRIES)
            try:
                with CLIENTS[protocol](resolver, self.gate, options=options) as client:
                    await client.connect()
                    response = (await client.query(name, rdtype)).response
                if response.flags & dns.flags.TC and protocol == "do53_udp":
                    protocol, cause = "do53_tcp", "a truncated answer"
                elif response.rcode() != dns.rcode.NOERROR:
                    raise Unresolved(f"{resolver} says {dns.rcode.to_text(response.rcode())}")
                else:
                    return [record.to_text() for record in response.resolve_chaining().answer or ()]  # type: ignore[attr-defined]
            except AttemptFailed as error:
                cause = error.failure.value
            except (Paused, dns.exception.DNSException) as error:
                cause = str(error)
        raise Unresolved(f"asking {resolver} failed ({cause})")


class Names:
    """The names of a command's targets. Each is looked up once, and one that fails gets a warning."""

    def __init__(self, gate: Gate, resolver: Endpoint | None = None) -> None:
        self._lookup = Lookup(gate, resolver)
        self._asked: dict[str, asyncio.Task[list[Address]]] = {}
        self._known: dict[str, list[Address]] = {}  # outlives the event loop of its look-up

    def start(self, name: str) -> None:
        if name not in self._known and name not in self._asked:
            self._asked[name] = asyncio.create_task(self._ask(name))

    async def targets(self, server: Server, ports: Sequence[int]) -> list[Target]:
        """One for each address and DoQ port of the server."""
        addresses = await self._one(str(server.name)) if server.ip is None else [server.ip]
        return [Target(ip, port, server.name) for ip in addresses for port in server.doq_ports(ports)]

    async def _one(self, name: str) -> list[Address]:
        """Its addresses, or none."""
        if name not in self._known:
            self._check(len(self._known) + 1)
            self.start(name)
            self._known[name] = await self._asked[name]
            del self._asked[name]
        return self._known[name]

    async def all(self, names: Collection[str]) -> dict[str, list[Address]]:
        if names:
            self._check(len(names))
        if len(names) > 5 * RATE:
            log.info(f"looking up {len(names):,} names, {RATE} a second")
        for name in names:
            self.start(name)
        return {name: await self._one(name) for name in names}

    def _check(self, count: int) -> None:
        gate, resolver = self._lookup.gate, self._lookup.resolver
        if count > MAX_NAMES:
            raise InputError(f"more than the limit of {MAX_NAMES:,} names to look up; split the input")
        if resolver and not self._known:  # once, before the first look-up
            gate.require_source_ips()
        if resolver and resolver.ip in (gate.current() or ()):
            cause = excluded_by(gate, AddressSet.of(resolver.ip))
            raise InputError(f"--resolver {resolver.ip} is excluded, by {cause}")

    async def _ask(self, name: str) -> list[Address]:
        try:
            return await self._lookup.addresses(name)
        except Unresolved as error:
            log.warning("%s", error)
            return []
