"""A CDN whose answer depends on who asks, and a site that is served from it."""

import dns.message
import dns.name
import dns.rdatatype
import dns.rrset

from doqscan.lab.hosts import Host

ZONE = dns.name.from_text("cdn.test")
CUSTOMER = dns.name.from_text("shop.test")  # it, and each name under it, is an alias into the zone
TTL = 60
# Outside the population's network, so that no scan of it finds the server.
NAME_SERVER = Host("127.56.0.53", "cdn", ports=(), recursive=False)

_SERVER_NAME = dns.name.from_text("ns", ZONE)
_EDGE_NAME = dns.name.from_text("shop", ZONE)


def edge_for(asker: str) -> str:
    """The edge nearest to A.B.C.D is 127.57.C.D. Nothing listens there."""
    return "127.57." + (asker.split(".", 2)[2] if ":" not in asker else "0.0")


def knows(name: dns.name.Name) -> bool:
    return name.is_subdomain(ZONE) or name.is_subdomain(CUSTOMER)


def fill(response: dns.message.Message, asker: str) -> None:
    """Adds the answer that the CDN gives to this address: a resolver's own, or a client's."""
    name, kind = response.question[0].name, response.question[0].rdtype
    records = []
    if name.is_subdomain(CUSTOMER):
        records.append((name, "CNAME", str(_EDGE_NAME)))
        name = _EDGE_NAME
    if (name, kind) == (ZONE, dns.rdatatype.NS):
        records.append((name, "NS", str(_SERVER_NAME)))
    elif kind == dns.rdatatype.A:
        records.append((name, "A", NAME_SERVER.ip if name == _SERVER_NAME else edge_for(asker)))
    response.answer += [dns.rrset.from_text(owner, TTL, "IN", *record) for owner, *record in records]
