"""How a lab resolver answers the audit's default control questions, and which hosts have which habit."""

from typing import Any

import dns.edns
import dns.flags
import dns.message
import dns.rcode

from doqscan.lab.hosts import Blocking, Host
from verifier.audit.controls import ABSENT_PREFIX, default_controls
from verifier.record import Control

BLOCK_PAGE, SEARCH_PAGE, FORGED = "192.0.2.80", "192.0.2.81", "192.0.2.66"
# Made-up public resolvers, to which many hosts hand their queries.
_UPSTREAMS = ("198.51.100.53", None, "198.51.100.54", "203.0.113.53", None, "198.51.100.55")
_FILTERS = {2: ("ads",), 6: ("ads", "malware"), 8: ("adult", "malware")}
_WAYS = tuple(way for way in Blocking if way is not Blocking.RESERVED)
_BLOCKED = {
    Blocking.NXDOMAIN: (dns.rcode.NXDOMAIN, ()),
    Blocking.REFUSED: (dns.rcode.REFUSED, ()),
    Blocking.EMPTY: (dns.rcode.NOERROR, ()),
    Blocking.NULL: (dns.rcode.NOERROR, ("0.0.0.0",)),
    Blocking.RESERVED: (dns.rcode.NOERROR, ("127.0.0.1",)),
    Blocking.EXTENDED_ERROR: (dns.rcode.NOERROR, (BLOCK_PAGE,)),
}
_QUESTIONS = {
    each.name: each for each in default_controls().questions if each.control is not Control.BOGUS_CD
}


def habits(number: int) -> dict[str, Any]:
    """The fields of the population's host with this number."""
    return {
        "validates": number % 3 != 1,
        "blocks": _FILTERS.get(number % 9, ()),
        "blocking": _WAYS[number % len(_WAYS)],
        "lies": number % 50 == 10,
        "rewrites_nxdomain": number % 50 == 33,
        "egress": _UPSTREAMS[number // 2 % len(_UPSTREAMS)],
        "post_quantum": number % 4 == 0,
    }


def answer_control(response: dns.message.Message, host: Host, query_flags: int) -> tuple[str, ...] | None:
    """Sets the response's code, and returns its addresses. None if the name is to get the usual answer."""
    name = response.question[0].name.to_text(omit_final_dot=True).lower()
    if name.startswith(ABSENT_PREFIX):
        if host.rewrites_nxdomain:
            return (SEARCH_PAGE,)
        response.set_rcode(dns.rcode.NXDOMAIN)
        return ()
    if (question := _QUESTIONS.get(name)) is None:
        return None
    match question.control:
        case Control.KNOWN:
            return (FORGED,) if host.lies else question.addresses
        case Control.EGRESS:
            return (egress_of(host),)
        case Control.SIGNED if host.validates:
            response.flags |= query_flags & dns.flags.AD
        case Control.BOGUS if host.validates and not query_flags & dns.flags.CD:
            response.set_rcode(dns.rcode.SERVFAIL)
            return ()
        case Control.FILTER if question.category in host.blocks:
            rcode, addresses = _BLOCKED[host.blocking]
            if host.blocking is Blocking.EXTENDED_ERROR and response.edns >= 0:
                response.use_edns(options=[dns.edns.EDEOption(dns.edns.EDECode.FILTERED)], pad=response.pad)
            response.set_rcode(rcode)
            return addresses
    return None


def egress_of(host: Host) -> str:
    return host.egress or (host.ip if "." in host.ip else "127.0.0.1")


def audit_truth(host: Host) -> dict[str, Any]:
    """What an audit with --allow-reserved finds. To that, a reserved address is a normal answer."""
    seen = () if host.blocking is Blocking.RESERVED else host.blocks
    return {
        "honest": not (host.lies or host.rewrites_nxdomain),
        "dnssec": host.validates,
        "filters": None if seen and host.lies else sorted(seen),
        "egress": egress_of(host),
    }
