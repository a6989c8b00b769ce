"""Forwards the look-ups of one page load, times them, and keeps excluded addresses out of the answers."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address

import dns.exception
import dns.message
import dns.name
import dns.rrset
from dns.rcode import Rcode
from dns.rdata import Rdata
from dns.rdataclass import RdataClass
from dns.rdatatype import RdataType
from dns.rdtypes.svcbbase import ParamKey

from blocklists.addresses import Address, unmapped
from blocklists.errors import InputError
from blocklists.gate import Gate
from blocklists.origin import source_towards
from doqscan.campaigns.pages.load import Cause, LoadFailed
from doqscan.forwarding.wire import Question, Reply, Request
from verifier.contact import ContactRule
from verifier.failures import AttemptFailed, Paused
from verifier.record import OUR_FAILURES
from verifier.tasks import stop

MAX_QUERIES = 2000  # for one load
WATCH_SECONDS = 0.1
# Chromium tests its DoH server with a lone A query for this name. For a page it asks for HTTPS records too.
PROBE = dns.name.from_text("www.gstatic.com")
PROBE_PATIENCE = 0.1
_NO_HOST = "224.0.0.0"  # not assigned, and multicast: the kernel refuses to connect there
_KEPT = (RdataType.CNAME, RdataType.A, RdataType.AAAA, RdataType.HTTPS)

Resolve = Callable[[Question], Awaitable[Reply]]


@dataclass
class Query:
    name: dns.name.Name
    rdtype: int
    sent: float  # by the wall clock, which the browser shares
    answered: float | None = None
    error: str | None = None  # why no answer came

    def lost_by(self, end: float) -> bool:
        """Whether the browser had been left without an address by then."""
        return bool(self.error and self.answered and self.answered <= end) and self.rdtype != RdataType.HTTPS


class Lookups:
    """Nothing is cached. Only a query that the browser repeats while it is under way is not sent again."""

    def __init__(self, resolve: Resolve, gate: Gate, contact: ContactRule) -> None:
        self.queries: list[Query] = []
        self.withheld: set[Address] = set()
        self.dead_ends: list[str] = []  # a sentence for each answer that had only excluded addresses
        self._resolve, self._gate, self._contact = resolve, gate, contact
        self._given: set[Address] = set()
        self._under_way: dict[Question, asyncio.Task[Reply]] = {}
        self._wants_probed_name = asyncio.Event()
        self._trouble: Exception | None = None

    async def answer(self, request: Request) -> bytes:
        question = request.question
        name = dns.name.from_wire(question.name, 0)[0]
        if await self._is_probe(name, question.rdtype):
            return answer_locally(request)
        if question not in self._under_way:
            if len(self.queries) >= MAX_QUERIES:
                self._trouble = LoadFailed(Cause.DNS_ERROR, f"the page made over {MAX_QUERIES:,} queries")
                return request.error(Rcode.REFUSED)
            self.queries.append(query := Query(name, question.rdtype, time.time()))
            self._under_way[question] = asyncio.create_task(self._forward(question, query))
        reply = await asyncio.shield(self._under_way[question])
        try:
            return self._vetted(request.answer(reply))
        except (dns.exception.DNSException, ValueError):
            return request.error(Rcode.SERVFAIL)

    async def watch(self) -> None:
        """Raises as soon as the load must not go on: Paused, LoadFailed, InputError or AttemptFailed."""
        while True:
            self.check()
            await asyncio.sleep(WATCH_SECONDS)

    def check(self) -> None:
        if self._trouble:
            raise self._trouble
        if (excluded := self._gate.current()) is None:
            raise Paused("the gate is closed")
        if late := [ip for ip in self._given if ip in excluded]:
            raise LoadFailed(Cause.EXCLUDED, f"{late[0]} was excluded during the load")

    async def close(self) -> None:
        await stop(self._under_way.values())

    async def _is_probe(self, name: dns.name.Name, rdtype: int) -> bool:
        if rdtype == RdataType.HTTPS and name.is_subdomain(PROBE):
            self._wants_probed_name.set()
        if (name, rdtype) != (PROBE, RdataType.A):
            return False
        try:
            await asyncio.wait_for(self._wants_probed_name.wait(), PROBE_PATIENCE)
        except TimeoutError:
            return True
        return False

    async def _forward(self, question: Question, query: Query) -> Reply:
        try:
            return await self._resolve(question)
        except Paused as paused:
            self._trouble = paused
        except AttemptFailed as error:
            query.error = f"{error.failure}: {error.detail}"
            if error.failure in OUR_FAILURES:
                self._trouble = error
        finally:
            query.answered = time.time()
            del self._under_way[question]
        return Reply(Rcode.SERVFAIL)

    def _vetted(self, wire: bytes) -> bytes:
        """Written anew from what we understood, so that the browser cannot read an address that we missed."""
        response = dns.message.from_wire(wire, one_rr_per_rrset=True)
        records = [each for each in response.answer if each.rdtype in _KEPT and each.rdclass == RdataClass.IN]
        response.answer = [record for record in records if all(map(self._admits, _addresses(record[0])))]
        response.authority = response.additional = []
        had = [record[0].address for record in records if record.rdtype in (RdataType.A, RdataType.AAAA)]
        if had and not any(record.rdtype in (RdataType.A, RdataType.AAAA) for record in response.answer):
            name = response.question[0].name.to_text(omit_final_dot=True)
            self.dead_ends.append(f"{name} is at {had[0]}, which is excluded")
        return response.to_wire(max_size=65535, want_shuffle=False)

    def _admits(self, ip: Address) -> bool:
        # A connection to 0.0.0.0 or :: reaches this machine.
        sources = self._gate.source_ips
        if ip.is_unspecified or not self._gate.allows(ip) or (sources and ip.version not in sources):
            self.withheld.add(ip)
            return False
        try:
            self._contact.count(ip)
            if sources:
                _require_route_from(sources[ip.version], ip)
        except InputError as error:
            self._trouble = error
            return False
        self._given.add(ip)
        return True


def _require_route_from(source: Address, ip: Address) -> None:
    with suppress(OSError):  # without a route, nothing leaves
        if (chosen := source_towards(ip)) != source:
            raise InputError(
                f"--source-ip: the browser cannot be bound to {source}, and would reach {ip} from {chosen}; "
                f"make {source} the `src` of that route, or load the pages without -S"
            )


def _addresses(record: Rdata) -> Iterator[Address]:
    hints = [getattr(record, "params", {}).get(key) for key in (ParamKey.IPV4HINT, ParamKey.IPV6HINT)]
    texts = [text for hint in hints if hint for text in hint.addresses]
    if address := getattr(record, "address", None):
        texts.append(address)
    return (unmapped(ip_address(text)) for text in texts)


def answer_locally(request: Request) -> bytes:
    """For what is no look-up of a page. The probe must get an address, or it is repeated."""
    if request.question[:2] != (PROBE.to_wire(), RdataType.A):
        return request.error(Rcode.NXDOMAIN)
    response = dns.message.from_wire(request.error(Rcode.NOERROR))
    response.answer.append(dns.rrset.from_text(PROBE, 0, "IN", "A", _NO_HOST))
    return response.to_wire()


def time_in_dns(queries: list[Query], end: float) -> float:
    """The seconds until `end` in which at least one of the queries was waiting. They are in order."""
    total, covered = 0.0, 0.0
    for query in queries:
        until = min(query.answered or end, end)
        total += max(until - max(query.sent, covered), 0.0)
        covered = max(covered, until)
    return total
