"""Answers for the names that mean nothing outside this machine or network, so that they never leave it."""

import struct

from dns.rcode import Rcode
from dns.rdatatype import RdataType

from doqscan.forwarding.wire import HEADER, IN, RECORD, Question, Reply
from doqscan.stub.names import suffixes, to_wire

TTL = 300

_LOCALHOST = to_wire("localhost")
_RESOLVER = to_wire("resolver.arpa")
_LOOPBACK_V6 = "1" + ".0" * 31 + ".ip6.arpa"
# RFC 6761, 6762, 7686, 8375, 9462, 9476 and 9665, and ICANN's .internal.
_SPECIAL = "localhost invalid local onion alt internal home.arpa resolver.arpa service.arpa"
# The reverse zones of private, shared, link-local and documentation addresses (RFC 6303 and 7793).
_REVERSE_V4 = [
    *["0", "10", "127", "254.169", "168.192", "2.0.192", "100.51.198", "113.0.203", "255.255.255.255"],
    *(f"{second}.172" for second in range(16, 32)),
    *(f"{second}.100" for second in range(64, 128)),
]
_REVERSE_V6 = ["0" + ".0" * 31, "d.f", "8.e.f", "9.e.f", "a.e.f", "b.e.f", "8.b.d.0.1.0.0.2"]
_ZONES = frozenset(
    map(
        to_wire,
        [
            *_SPECIAL.split(),
            *(f"{zone}.in-addr.arpa" for zone in _REVERSE_V4),
            *(f"{zone}.ip6.arpa" for zone in _REVERSE_V6),
            _LOOPBACK_V6,
        ],
    )
)
_LOOPBACK = {RdataType.A: bytes([127, 0, 0, 1]), RdataType.AAAA: (1).to_bytes(16)}
_LOOPBACK_NAMES = frozenset(map(to_wire, ["1.0.0.127.in-addr.arpa", _LOOPBACK_V6]))
_THE_QUESTION = (0xC000 | HEADER.size).to_bytes(2)
_SOA = _LOCALHOST + to_wire("nobody.invalid") + struct.pack("!5I", 1, 3600, 1200, 604800, TTL)


def local_reply(question: Question) -> Reply | None:
    """None if the question is one for the upstreams."""
    name, rdtype = question.name, question.rdtype
    zone = next(filter(_ZONES.__contains__, suffixes(name)), None)
    # A validating client needs the parent's proof that the zone is unsigned (RFC 8375 section 4).
    if zone is None or (name == zone and rdtype == RdataType.DS and question.dnssec_ok):
        return None
    if question.rdclass != IN:
        return Reply(Rcode.REFUSED)
    if zone == _LOCALHOST and rdtype in _LOOPBACK:
        return _found(rdtype, _LOOPBACK[RdataType(rdtype)])
    if name in _LOOPBACK_NAMES and rdtype == RdataType.PTR:
        return _found(rdtype, _LOCALHOST)
    if name == zone and rdtype == RdataType.SOA:
        return _found(rdtype, _SOA)
    # RFC 9462 section 6.4: an upstream's DDR records would lead the client past the stub.
    exists = name == zone or zone in (_LOCALHOST, _RESOLVER) or name in _LOOPBACK_NAMES
    soa = _record(zone, RdataType.SOA, _SOA)
    return Reply(Rcode.NOERROR if exists else Rcode.NXDOMAIN, counts=(0, 1, 0), body=soa)


def _found(rdtype: int, rdata: bytes) -> Reply:
    return Reply(Rcode.NOERROR, counts=(1, 0, 0), body=_record(_THE_QUESTION, rdtype, rdata))


def _record(name: bytes, rdtype: int, rdata: bytes) -> bytes:
    return name + RECORD.pack(rdtype, IN, TTL, len(rdata)) + rdata
