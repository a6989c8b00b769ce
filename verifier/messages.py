"""Builds DNS queries, and decides whether some bytes answer one."""

import functools
from typing import NamedTuple, Protocol, TypeVar

import dns.edns
import dns.flags
import dns.message
import dns.rcode

from verifier.answers import addresses_in, is_usable
from verifier.failures import AttemptFailed
from verifier.record import Failure, Status

MAX_MESSAGE = 65535
_HEADER = 12
# dnspython needs 15 s for 64 KB of crafted names, and an answer to our questions is far shorter than this.
_MAX_DECODED = 2048
_PADDING_BLOCK = 128  # RFC 8467


R = TypeVar("R", covariant=True)


class Askable(Protocol[R]):
    """A query as the clients see it."""

    @property
    def wire(self) -> bytes: ...

    def read(self, wire: bytes) -> R:
        """The response in `wire`. Raises AttemptFailed unless it is whole, and answers this query."""


class Query(NamedTuple):
    message: dns.message.Message
    wire: bytes

    def read(self, wire: bytes) -> dns.message.Message:
        return read_response(self, wire)


@functools.lru_cache(maxsize=64)
def _template(name: str, rdtype: str, padded: bool, keepalive: bool, cd: bool) -> Query:
    options = [dns.edns.GenericOption(dns.edns.OptionType.KEEPALIVE, b"")] if keepalive else []
    message = dns.message.make_query(
        name, rdtype, use_edns=0, payload=1232, options=[*options], pad=_PADDING_BLOCK * padded, id=0
    )
    # Without AD, a resolver does not say whether it validated the answer (RFC 6840 section 5.7).
    message.flags |= dns.flags.AD | dns.flags.CD * cd
    return Query(message, message.to_wire())


def make_query(
    name: str, rdtype: str, *, ident: int, padded: bool, keepalive: bool, cd: bool = False
) -> Query:
    template = _template(name, rdtype, padded, keepalive, cd)
    return Query(template.message, ident.to_bytes(2) + template.wire[2:])


def prefixed(wire: bytes) -> bytes:
    return len(wire).to_bytes(2) + wire


def read_response(query: Query, wire: bytes) -> dns.message.Message:
    if len(wire) < _HEADER or wire[:2] != query.wire[:2]:
        raise AttemptFailed(Failure.BAD_RESPONSE, "the reply is no DNS message with our ID")
    # A truncated message may end in the middle of a record.
    truncated = bool(int.from_bytes(wire[2:4]) & dns.flags.TC) or len(wire) > _MAX_DECODED
    try:
        response = dns.message.from_wire(
            wire[:_MAX_DECODED], ignore_trailing=True, continue_on_error=truncated
        )
    except Exception as error:
        raise AttemptFailed(Failure.BAD_RESPONSE, f"a malformed DNS message: {error}") from None
    if not response.flags & dns.flags.QR or response.opcode() != query.message.opcode():
        raise AttemptFailed(Failure.BAD_RESPONSE, "the reply is no response to a query")
    if response.question != query.message.question and not _is_bare_error(response):
        raise AttemptFailed(Failure.BAD_RESPONSE, "the response is to another question")
    response.wire = wire  # also the part that was not decoded
    return response


def _is_bare_error(response: dns.message.Message) -> bool:
    # Unbound, among others, refuses with the header alone.
    errors = (dns.rcode.FORMERR, dns.rcode.SERVFAIL, dns.rcode.NOTIMP, dns.rcode.REFUSED)
    return not response.question and response.rcode() in errors


def status_of(response: dns.message.Message, allow_reserved: bool = True) -> Status:
    usable = any(is_usable(address, allow_reserved) for address in addresses_in(response)[0])
    return Status.RESOLVES if usable and response.flags & dns.flags.RA else Status.ANSWERED


def offers_keepalive(response: dns.message.Message) -> bool:
    # A server's option holds a timeout (RFC 7828). An empty one is ours, copied without being understood.
    return any(
        option.otype == dns.edns.OptionType.KEEPALIVE and option.to_wire() for option in response.options
    )
