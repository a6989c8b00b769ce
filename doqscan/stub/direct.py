"""Asks a CDN's own servers for the name that an alias leads to, so that they see where the user is."""

import asyncio
import logging
import random
from collections.abc import Iterable
from dataclasses import dataclass, field
from ipaddress import ip_address
from time import monotonic

import dns.exception
import dns.flags
import dns.message
import dns.name
from dns.rcode import Rcode
from dns.rdatatype import RdataType
from dns.rrset import RRset

from blocklists.addresses import Address
from blocklists.errors import InputError
from blocklists.gate import Gate
from doqscan.forwarding.forwarder import Forwarder
from doqscan.forwarding.wire import AA, IN, Question, Reply, Request, read_reply
from doqscan.stub.names import suffixes, to_wire
from doqscan.stub.race import Upstreams
from verifier.contact import ContactRule
from verifier.failures import AttemptFailed, Paused
from verifier.record import Endpoint

log = logging.getLogger(__name__)

PORT = 53
BUDGET = 1.0  # seconds that an answer from an upstream may be held back
REST = 30.0  # after a zone's servers have failed
_FOR_SERVER = 0.45
_MAX_SERVERS = 4  # names of a zone's servers that are looked up
_MAX_ALIASES = 16
_MAX_DECODED = 2048  # dnspython is slow on long messages with crafted names
_ADDRESS_TYPES = (RdataType.A, RdataType.AAAA)


@dataclass
class _Zone:
    servers: list[Address] = field(default_factory=list)  # the one to ask is first
    expires: float = 0.0
    learned: asyncio.Event = field(default_factory=asyncio.Event)


class Direct:
    def __init__(self, zones: Iterable[str], upstreams: Upstreams, gate: Gate, port: int = PORT) -> None:
        self._listed = frozenset(map(to_wire, zones))
        self._zones: dict[bytes, _Zone] = {}
        self._upstreams = upstreams
        self._gate = gate
        self._port = port
        self._contact = ContactRule(gate)

    def may_apply(self, question: Question, reply: Reply) -> bool:
        asks_for_address = question.rdtype in _ADDRESS_TYPES and question.rdclass == IN
        return reply.has_alias and asks_for_address and reply.rcode == Rcode.NOERROR and not reply.signed

    async def improve(self, question: Question, reply: Reply) -> Reply:
        """With the CDN's own addresses for the final name, or else as it is."""
        message = _decode(question, reply)
        # Signatures would not fit other addresses.
        if message is None or any(rrset.rdtype == RdataType.RRSIG for rrset in message.answer):
            return reply
        aliases, final = _follow(message.answer, message.question[0].name)
        zone = next(filter(self._listed.__contains__, suffixes(final.to_digestable())), None)
        if zone is None or not aliases:
            return reply
        try:
            async with asyncio.timeout(BUDGET):
                found = await self._ask(zone, Question(final.to_digestable(), question.rdtype, flags=0))
        except TimeoutError:
            found = []
        if not found:
            return reply
        improved = dns.message.Message()
        improved.flags, improved.question, improved.answer = dns.flags.QR, message.question, aliases + found
        return read_reply(question, improved.to_wire())

    async def _ask(self, name: bytes, question: Question) -> list[RRset]:
        zone = self._zones.get(name)
        if zone is None or (zone.learned.is_set() and monotonic() >= zone.expires):
            zone = self._zones[name] = _Zone()
            self._upstreams.spawn(self._learn(name, zone))  # it goes on if this query cannot wait
        await zone.learned.wait()
        for ip in list(zone.servers):
            try:
                server = Forwarder("do53_udp", Endpoint(ip, self._port), self._gate, timeout=_FOR_SERVER)
                async with server:
                    return _of_zone(name, question, await server.resolve(question))
            except Paused:
                break
            except AttemptFailed:
                zone.servers = [other for other in zone.servers if other != ip]
                if not zone.servers:
                    zone.expires = monotonic() + REST
        return []

    async def _learn(self, name: bytes, zone: _Zone) -> None:
        try:
            hosts = await self._records(name, RdataType.NS)
            targets = [record.target.to_digestable() for record in hosts or ()]
            targets = random.sample(targets, min(len(targets), _MAX_SERVERS))
            asked = (self._records(target, rdtype) for rdtype in _ADDRESS_TYPES for target in targets)
            found = [rrset for rrset in await asyncio.gather(*asked) if rrset]
            servers = [ip for rrset in found if self._gate.allows(ip := ip_address(rrset[0].address))]
            for ip in servers:
                self._contact.count(ip)
            zone.servers = servers
            lifetime = min(rrset.ttl for rrset in (hosts, *found)) if hosts and servers else 0
            zone.expires = monotonic() + max(lifetime, REST)
        except InputError as error:
            log.warning("direct resolution has stopped: %s", error)
            self._listed = frozenset()
        finally:
            zone.learned.set()

    async def _records(self, name: bytes, rdtype: RdataType) -> RRset | None:
        question = Question(name, rdtype)
        message = _decode(question, await self._upstreams.resolve(question))
        return _find(message.answer, message.question[0].name, rdtype) if message else None


def _of_zone(zone: bytes, question: Question, reply: Reply) -> list[RRset]:
    """The aliases and addresses that answer the question, if the zone has authority over all of them."""
    message = _decode(question, reply)
    if message is None or reply.rcode != Rcode.NOERROR or not reply.flags & AA:
        return []
    ours = [rrset for rrset in message.answer if zone in suffixes(rrset.name.to_digestable())]
    aliases, final = _follow(ours, message.question[0].name)
    addresses = _find(ours, final, question.rdtype)
    return [*aliases, addresses] if addresses else []


def _follow(records: list[RRset], name: dns.name.Name) -> tuple[list[RRset], dns.name.Name]:
    """The aliases that lead on from a name, and where they end."""
    aliases: list[RRset] = []
    while len(aliases) < _MAX_ALIASES and (alias := _find(records, name, RdataType.CNAME)):
        aliases.append(alias)
        name = alias[0].target
    return aliases, name


def _find(records: list[RRset], name: dns.name.Name, rdtype: int) -> RRset | None:
    return next((r for r in records if (r.name, r.rdtype, r.rdclass) == (name, rdtype, IN)), None)


def _decode(question: Question, reply: Reply) -> dns.message.Message | None:
    if len(reply.body) > _MAX_DECODED:
        return None
    try:
        return dns.message.from_wire(Request(question, 0, question.section, None).answer(reply))
    except (dns.exception.DNSException, ValueError):
        return None
