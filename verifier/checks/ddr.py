"""Reads the encrypted services that a resolver designates, and tells which are its own (RFC 9462).

A forwarder relays its upstream's records (section 6.1). A record is the host's own only if it gives the
host's address, or if a certificate of the host covers its target.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import dns.flags
import dns.message
import dns.rcode
import dns.rdataclass
import dns.rdatatype
import dns.rrset
from dns.rdtypes.svcbbase import ParamKey

from blocklists.addresses import Address, parse_address, unmapped
from scanner.quic import DOQ_ALPNS
from verifier.attempts.single import Call
from verifier.certificates.chain import covers
from verifier.record import Designation, Endpoint, Record
from verifier.text import clean, is_hostname, is_url_path

QUESTION = ("_dns.resolver.arpa", "SVCB")
_ALPNS = {"doq": set(DOQ_ALPNS), "dot": {"dot"}, "doh": {"h2", "http/1.1"}, "doh3": {"h3"}}
_DEFAULT_PORTS = {"doq": 853, "dot": 853, "doh": 443, "doh3": 443}  # RFC 9461 section 4.2
_MAX_KEPT = 16  # records, and items of a list in one
_MAX_FOLLOWED = 3


def read_designations(response: dns.message.Message, ip: Address) -> tuple[Designation, ...] | None:
    """None if the response does not say. So far `own` rests on addresses alone."""
    if response.rcode() not in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN):
        return None
    records: list[Any] = [r for rrset in response.answer if _is_svcb(rrset) for r in rrset]
    if not records and response.flags & dns.flags.TC:
        return None
    services = sorted((record for record in records if record.priority), key=lambda record: record.priority)
    return tuple(_designation(record, response, ip) for record in services[:_MAX_KEPT])


def certified(designations: Iterable[Designation], names: Sequence[str]) -> tuple[Designation, ...]:
    """Also marks as own what these names, from the host's certificates, cover."""
    return tuple(replace(each, own=each.own or covers(names, each.target)) for each in designations)


def with_own_marked(record: Record) -> Record:
    """Judges the designations again, by every certificate that the finished record holds."""
    if not record.ddr:
        return record
    certificates = (verdict.certificate for verdict in (record, *record.protocols.values()) if verdict)
    names = [name for certificate in certificates if certificate for name in certificate.names]
    return replace(record, ddr=certified(record.ddr, names))


def doq_ports(designations: Iterable[Designation]) -> list[int]:
    """Where the host says that it serves DoQ itself, the preferred port first."""
    return list(dict.fromkeys(port for _, port in _own_services(designations, "doq")))


def designated_calls(first: Call, designations: Iterable[Designation], may_name: bool) -> list[Call]:
    """Other ports, paths and names at which to try `first` again. Its address never changes."""
    calls = dict.fromkeys(_calls(first, designations, may_name))
    return [call for call in calls if call != first][:_MAX_FOLLOWED]


def own_names(designations: Iterable[Designation], shows_certificate: bool = True) -> list[str]:
    """What the host calls itself.

    A host with strict SNI shows its certificate only to those who ask by name. For such a host, asking is
    the one way to learn whose record it is, if the record gives no address.
    """
    targets = (each.target for each in designations if each.own or not (each.addresses or shows_certificate))
    return [name for name in targets if is_hostname(name) and not name.lower().endswith("resolver.arpa")]


def _own_services(designations: Iterable[Designation], protocol: str) -> Iterator[tuple[Designation, int]]:
    for each in designations:
        if each.own and each.port != 0 and not _ALPNS.get(protocol, set()).isdisjoint(each.alpns):
            yield each, each.port or _DEFAULT_PORTS[protocol]


def _calls(first: Call, designations: Iterable[Designation], may_name: bool) -> Iterator[Call]:
    for designation, port in _own_services(designations, first.protocol):
        session = first.session
        path = re.sub(r"\{[^{}]*\}", "", designation.path or "")  # a URI template, as in /dns-query{?dns}
        if first.protocol != "dot" and is_url_path(path):
            session = replace(session, path=path)
        call = replace(first, endpoint=Endpoint(first.endpoint.ip, port), session=session)
        if call != first:
            names = own_names([designation]) if may_name else []
            yield replace(call, session=replace(session, server_name=names[0])) if names else call


def _designation(record: Any, response: dns.message.Message, ip: Address) -> Designation:
    def parameter(key: ParamKey, part: str) -> Any:
        return getattr(record.params.get(key), part, None)

    path = parameter(ParamKey.DOHPATH, "value")
    addresses = [
        *(parameter(ParamKey.IPV4HINT, "addresses") or ()),
        *(parameter(ParamKey.IPV6HINT, "addresses") or ()),
    ]
    for rrset in response.additional:
        if rrset.name == record.target and rrset.rdtype in (dns.rdatatype.A, dns.rdatatype.AAAA):
            addresses += [item.address for item in rrset if rrset.rdclass == dns.rdataclass.IN]
    parsed = dict.fromkeys(map(parse_address, addresses))
    return Designation(
        priority=record.priority,
        target=clean(record.target.to_text(omit_final_dot=True)),
        alpns=tuple(map(clean, (parameter(ParamKey.ALPN, "ids") or ())[:_MAX_KEPT])),
        port=parameter(ParamKey.PORT, "port"),
        path=clean(path) if path else None,
        addresses=tuple(map(str, parsed))[: 4 * _MAX_KEPT],
        own=unmapped(ip) in parsed,
    )


def _is_svcb(rrset: dns.rrset.RRset) -> bool:
    return (rrset.rdclass, rrset.rdtype) == (dns.rdataclass.IN, dns.rdatatype.SVCB)
