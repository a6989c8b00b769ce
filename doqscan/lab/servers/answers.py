"""Decides what a lab host says to a DNS query, whatever carried it."""

import struct

import dns.edns
import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.rdatatype
import dns.rrset

from doqscan.lab import cdn, sites
from doqscan.lab.designations import designations
from doqscan.lab.habits import answer_control
from doqscan.lab.hosts import IDLE_SECONDS, Fault, Host

ZONE = dns.name.from_text("example.test")
DDR_NAME = dns.name.from_text("_dns.resolver.arpa")
ADDRESSES = {dns.rdatatype.A: "192.0.2.1", dns.rdatatype.AAAA: "2001:db8::1"}
TTL = 300
GARBAGE = b"\xde\xad\xbe\xef" * 16


def parse(wire: bytes) -> dns.message.Message | None:
    """The query in `wire`, or None if there is none."""
    try:
        query = dns.message.from_wire(wire)
    except (dns.exception.DNSException, ValueError):
        return None
    return query if len(query.question) == 1 and not query.flags & dns.flags.QR else None


def asks_for_keepalive(query: dns.message.Message) -> bool:
    return any(option.otype == dns.edns.OptionType.KEEPALIVE for option in query.options)


def with_length(wire: bytes) -> bytes:
    return len(wire).to_bytes(2) + wire


def format_error(wire: bytes) -> bytes:
    return struct.pack("!2sH8x", wire, dns.flags.QR | dns.rcode.FORMERR)


def respond(host: Host, query: dns.message.Message, *, over_tcp: bool = False) -> bytes:
    if host.fault is Fault.GARBAGE:
        return GARBAGE
    if host.fault is Fault.OTHER_QUESTION:
        query = dns.message.make_query("another.question.test", "A", id=query.id)
    response = dns.message.make_response(query, recursion_available=host.recursive, our_payload=1232)
    _fill(response, host, query.flags)
    if over_tcp and host.keepalive and asks_for_keepalive(query):
        tenths = (IDLE_SECONDS * 10).to_bytes(2)
        option = dns.edns.GenericOption(dns.edns.OptionType.KEEPALIVE, tenths)
        response.use_edns(options=[option], pad=response.pad)
    return response.to_wire(max_size=65535)


def respond_as_cdn(query: dns.message.Message, asker: str) -> bytes:
    response = dns.message.make_response(query, our_payload=1232)
    if query.question[0].name.is_subdomain(cdn.ZONE):
        response.flags |= dns.flags.AA
        cdn.fill(response, asker)
    else:
        response.set_rcode(dns.rcode.REFUSED)
    return response.to_wire()


def _fill(response: dns.message.Message, host: Host, query_flags: int) -> None:
    name, kind = response.question[0].name, response.question[0].rdtype
    if host.rcode:
        response.set_rcode(dns.rcode.from_text(host.rcode))
        return
    if name == DDR_NAME and host.ddr:
        records = designations(host) if kind == dns.rdatatype.SVCB else []
    elif site := sites.ADDRESSES.get(name.to_text(omit_final_dot=True).lower()):
        records = [site] if kind == dns.rdatatype.A else []
    elif host.recursive and cdn.knows(name):
        cdn.fill(response, asker=host.ip)
        return
    elif host.recursive and (found := answer_control(response, host, query_flags)) is not None:
        records = list(found) if kind == dns.rdatatype.A else []
    elif host.recursive and (name, kind) == (dns.name.root, dns.rdatatype.DNSKEY):
        records = [f"{flags} 3 8 {'AQAB' * 120}" for flags in (256, 257)]  # over 512 bytes, like the root's
    elif host.recursive or name.is_subdomain(ZONE):
        records = [ADDRESSES[kind]] if kind in ADDRESSES else []
    else:
        response.set_rcode(dns.rcode.REFUSED)
        return
    if not host.recursive:
        response.flags |= dns.flags.AA
    if records:
        response.answer.append(dns.rrset.from_text_list(name, TTL, "IN", kind, records))
