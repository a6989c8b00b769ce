"""Reads what a response says about the name that was asked, and whether a client could use that."""

from ipaddress import IPv4Address

import dns.edns
import dns.flags
import dns.message
import dns.rcode
import dns.rdataclass
import dns.rdatatype

from verifier.prefixes import is_public
from verifier.record import Answer

_FLAGS = {name: int(dns.flags.Flag[name.upper()]) for name in ("aa", "tc", "ra", "ad", "cd")}
_MAX_KEPT = 32  # addresses, and extended errors
_MAX_ALIASES = 16


def read_answer(response: dns.message.Message) -> Answer:
    addresses, ttl = addresses_in(response)
    options, flags = response.options, int(response.flags)
    errors = (int(option.code) for option in options if isinstance(option, dns.edns.EDEOption))
    return Answer(
        flags=tuple(name for name, bit in _FLAGS.items() if flags & bit),
        addresses=addresses,
        ttl=ttl,
        extended_errors=tuple(dict.fromkeys(errors))[:_MAX_KEPT],
        size=len(response.wire or b""),
        padded=any(option.otype == dns.edns.OptionType.PADDING for option in options),
    )


def is_usable(address: str, allow_reserved: bool) -> bool:
    return address != "0.0.0.0" and (allow_reserved or is_public(IPv4Address(address)))


def addresses_in(response: dns.message.Message) -> tuple[tuple[str, ...], int | None]:
    """Those of the name that was asked, through any CNAMEs, and the shortest TTL on the way."""
    if response.rcode() != dns.rcode.NOERROR or not response.question:
        return (), None
    name, ttls = response.question[0].name, list[int]()
    rrsets = [each for each in response.answer if each.rdclass == dns.rdataclass.IN and len(each)]
    for _ in range(_MAX_ALIASES):
        here = {each.rdtype: each for each in rrsets if each.name == name}
        if found := here.get(dns.rdatatype.A):
            return tuple(sorted(record.address for record in found))[:_MAX_KEPT], min([*ttls, found.ttl])
        if not (alias := here.get(dns.rdatatype.CNAME)):
            break
        name = alias[0].target
        ttls.append(alias.ttl)
    return (), None
