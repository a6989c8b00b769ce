"""Reads a resolver's designations of its own encrypted services (RFC 9462)."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import dns.message
import dns.rdataclass
import dns.rdatatype
import dns.rrset
from dns.rdtypes.svcbbase import ParamKey

from blocklists.addresses import parse_address
from verifier.attempts.single import Call
from verifier.record import Designation, Endpoint
from verifier.text import clean, is_hostname, is_url_path

QUESTION = ("_dns.resolver.arpa", "SVCB")
_ALPNS = {"dot": {"dot"}, "doh": {"h2", "http/1.1"}, "doh3": {"h3"}}
_MAX_KEPT = 16  # records, and items of a list in one
_MAX_FOLLOWED = 3


def read_designations(response: dns.message.Message) -> tuple[Designation, ...]:
    records: list[Any] = [r for rrset in response.answer if _is_svcb(rrset) for r in rrset]
    services = sorted((record for record in records if record.priority), key=lambda record: record.priority)
    return tuple(_designation(record, response) for record in services[:_MAX_KEPT])


def designated_calls(first: Call, designations: Iterable[Designation], may_name: bool) -> list[Call]:
    """Other ports, paths and names at which to try `first` again. Its address never changes."""
    calls = dict.fromkeys(_calls(first, designations, may_name))
    return [call for call in calls if call != first][:_MAX_FOLLOWED]


def target_names(designations: Iterable[Designation]) -> list[str]:
    targets = (designation.target for designation in designations)
    return [name for name in targets if is_hostname(name) and not name.lower().endswith("resolver.arpa")]


def _calls(first: Call, designations: Iterable[Designation], may_name: bool) -> Iterator[Call]:
    ip = first.endpoint.ip
    for designation in designations:
        if not _ALPNS.get(first.protocol, set()) & set(designation.alpns):
            continue
        if designation.addresses and str(ip) not in designation.addresses:
            continue  # it describes another host
        session = first.session
        path = re.sub(r"\{[^{}]*\}", "", designation.path or "")  # a URI template, as in /dns-query{?dns}
        if first.protocol != "dot" and is_url_path(path):
            session = replace(session, path=path)
        port = designation.port or first.endpoint.port
        call = replace(first, endpoint=Endpoint(ip, port), session=session)
        if call != first:
            names = target_names([designation]) if may_name else []
            yield replace(call, session=replace(session, server_name=names[0])) if names else call


def _designation(record: Any, response: dns.message.Message) -> Designation:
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
    return Designation(
        priority=record.priority,
        target=clean(record.target.to_text(omit_final_dot=True)),
        alpns=tuple(map(clean, (parameter(ParamKey.ALPN, "ids") or ())[:_MAX_KEPT])),
        port=parameter(ParamKey.PORT, "port"),
        path=clean(path) if path else None,
        addresses=tuple(dict.fromkeys(str(parse_address(text)) for text in addresses[: 4 * _MAX_KEPT])),
    )


def _is_svcb(rrset: dns.rrset.RRset) -> bool:
    return (rrset.rdclass, rrset.rdtype) == (dns.rdataclass.IN, dns.rdatatype.SVCB)
