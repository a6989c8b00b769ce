"""Reads and writes the DNS messages that pass through the stub.

Records are stepped over and never decoded. So every type passes, the cost is linear in a message's length,
and far below that of dnspython.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from dns.edns import OptionType
from dns.rcode import Rcode
from dns.rdatatype import RdataType

from blocklists.errors import DoqscanError
from verifier.failures import AttemptFailed
from verifier.messages import MAX_MESSAGE
from verifier.record import Failure

QR, OPCODE, AA, TC, RD, RA, AD, CD, RCODE = 0x8000, 0x7800, 0x400, 0x200, 0x100, 0x80, 0x20, 0x10, 0xF
DO = 0x8000
IN = 1
UDP_SIZE = 1232  # fits any IPv6 path without fragments
PLAIN_UDP_SIZE = 512
HEADER = struct.Struct("!6H")  # ID, flags, and the counts of the four sections
RECORD = struct.Struct("!HHIH")  # what follows the name: type, class, TTL, length
_PAIR = struct.Struct("!HH")
_OPT = struct.Struct("!xHHBBHH")  # type, UDP size, upper bits of the code, version, flags, length
_TTL = struct.Struct("!I")
_PADDING_BLOCK = 128  # RFC 8467
# OPT is for one hop (RFC 6891), and a client's may tell who it is. So only these pass: on the way up an
# empty request for the server's name, and on the way down that name and the reasons for an error.
_ASK_NSID = _PAIR.pack(OptionType.NSID, 0)
_PASSED_DOWN = (OptionType.NSID, OptionType.EDE)
_NO_SUBNET = struct.pack("!HHHBB", OptionType.ECS, 4, 1, 0, 0)  # 0.0.0.0/0 (RFC 7871 section 7.1.2)
_BARE_ERRORS = (Rcode.FORMERR, Rcode.SERVFAIL, Rcode.NOTIMP, Rcode.REFUSED)


class Malformed(DoqscanError):
    """A query that cannot be forwarded. `response` is what its sender should get, if anything."""

    def __init__(self, why: str, response: bytes | None = None) -> None:
        super().__init__(why)
        self.response = response


class Question(NamedTuple):
    """All of a query that goes upstream. Queries with equal questions may share one answer."""

    name: bytes  # in wire format and lower case
    rdtype: int
    rdclass: int = IN
    flags: int = RD  # RD, AD and CD
    dnssec_ok: bool = False
    options: bytes = b""

    @property
    def section(self) -> bytes:
        return self.name + _PAIR.pack(self.rdtype, self.rdclass)


class Record(NamedTuple):
    rdtype: int
    ttl: int
    start: int  # offsets in the message
    rdata: int
    end: int


@dataclass(frozen=True, slots=True)
class Reply:
    """A response, without what belonged to the hop that it came over."""

    rcode: int
    flags: int = 0  # AA, TC and AD
    counts: tuple[int, int, int] = (0, 0, 0)  # answer, authority, additional
    body: bytes = b""  # the records; their names may point into a question of the same length
    ttls: tuple[int, ...] = ()  # where each TTL is in the body
    options: bytes = b""
    lifetime: int = 0  # how many seconds it may be cached
    has_alias: bool = False  # the answer holds a CNAME
    extras: int = 0  # how many bytes at the body's end are additional records that it can do without
    signed: bool = False  # the server set AD, whether or not it is to be believed

    @property
    def is_good(self) -> bool:
        """Whether it says what exists, and not that the server failed or refused."""
        return self.rcode in (Rcode.NOERROR, Rcode.NXDOMAIN, Rcode.YXDOMAIN)

    def aged(self, seconds: int) -> bytes:
        if not seconds:
            return self.body
        body = bytearray(self.body)
        for offset in self.ttls:
            _TTL.pack_into(body, offset, max(0, _TTL.unpack_from(body, offset)[0] - seconds))
        return bytes(body)


class Request(NamedTuple):
    """A client's query."""

    question: Question
    ident: int
    asked: bytes  # the question section, in the client's letter case
    udp_size: int | None  # None without EDNS

    def answer(self, reply: Reply, *, age: int = 0, over_udp: bool = False) -> bytes:
        question, (answers, authorities, additional) = self.question, reply.counts
        limit = min(max(self.udp_size or 0, PLAIN_UDP_SIZE), UDP_SIZE) if over_udp else MAX_MESSAGE
        rcode, body, opt = reply.rcode, reply.aged(age), b""
        if self.udp_size is not None:
            opt = _opt(question.dnssec_ok, reply.options, rcode)
        elif rcode > RCODE:
            rcode = Rcode.SERVFAIL
        # RFC 6840 section 5.8: AD is for a client that shows it knows the bit.
        kept = TC | (AD if question.dnssec_ok else question.flags & AD)
        flags = QR | RA | reply.flags & kept | question.flags & (RD | CD) | rcode & RCODE
        excess = HEADER.size + len(self.asked) + len(body) + len(opt) - limit
        if 0 < excess <= reply.extras:  # RFC 2181 section 9
            additional, body = 0, body[: -reply.extras]
        elif excess > 0:
            flags, answers, authorities, additional, body = flags | TC, 0, 0, 0, b""
            opt = opt and _opt(question.dnssec_ok, b"", rcode)
        header = HEADER.pack(self.ident, flags, 1, answers, authorities, additional + bool(opt))
        return header + self.asked + body + opt

    def error(self, rcode: int) -> bytes:
        return self.answer(Reply(rcode))


class Outgoing:
    """A question on its way to a server. It shows nothing of the client's but the question.

    A `private` one forbids the server to pass our address on, and always asks whether it validated.
    """

    __slots__ = ("question", "wire")

    def __init__(self, question: Question, padded: bool, private: bool = False) -> None:
        self.question = question
        start = HEADER.pack(0, question.flags | AD * private, 1, 0, 0, 1) + question.section
        options = question.options + _NO_SUBNET * private
        if padded:
            missing = -(len(start) + _OPT.size + len(options) + _PAIR.size) % _PADDING_BLOCK
            options += _PAIR.pack(OptionType.PADDING, missing) + bytes(missing)
        self.wire = start + _opt(question.dnssec_ok, options)

    def read(self, wire: bytes) -> Reply:
        try:
            return read_reply(self.question, wire)
        except (ValueError, IndexError, struct.error) as error:
            why = str(error) if isinstance(error, ValueError) else "it is cut short"
            raise AttemptFailed(Failure.BAD_RESPONSE, f"a bad response: {why}") from None


def read_request(wire: bytes) -> Request:
    """Raises Malformed."""
    if len(wire) < HEADER.size or wire[2] & QR >> 8:
        raise Malformed("not a DNS query")  # answering a response could start a loop
    ident, flags, *counts = HEADER.unpack_from(wire)
    try:
        if flags & OPCODE:
            raise Malformed("only queries are forwarded", _bare(ident, flags, Rcode.NOTIMP))
        return _read_query(wire, ident, flags, counts)
    except (ValueError, IndexError, struct.error):
        raise Malformed("a malformed DNS query", _bare(ident, flags, Rcode.FORMERR)) from None


def _read_query(wire: bytes, ident: int, flags: int, counts: list[int]) -> Request:
    end = HEADER.size
    while length := wire[end]:
        if length > 63:
            raise ValueError("a question's name cannot be compressed")
        end += 1 + length
    name, (rdtype, rdclass) = wire[HEADER.size : end + 1].lower(), _PAIR.unpack_from(wire, end + 1)
    end += 1 + _PAIR.size
    if counts[0] != 1 or len(name) > 255:
        raise ValueError("not one question")
    question = Question(name, rdtype, rdclass, flags & (RD | AD | CD))
    request = Request(question, ident, wire[HEADER.size : end], None)
    if rdtype in (RdataType.AXFR, RdataType.IXFR):
        raise Malformed("zone transfers are not forwarded", request.error(Rcode.NOTIMP))
    if counts == [1, 0, 0, 0] and end == len(wire):
        return request
    kind, udp_size, _, version, edns_flags, length = _OPT.unpack_from(wire, end)
    options = wire[end + _OPT.size :]
    if counts != [1, 0, 0, 1] or wire[end] or kind != RdataType.OPT or length != len(options):
        raise ValueError("a query holds one OPT record at most")
    wants_nsid = OptionType.NSID in dict(_options(options))
    question = Question(*question[:4], bool(edns_flags & DO), _ASK_NSID * wants_nsid)
    request = Request(question, ident, request.asked, udp_size)
    if version:
        raise Malformed("an unknown version of EDNS", request.error(Rcode.BADVERS))
    return request


def read_reply(question: Question, wire: bytes) -> Reply:
    """Raises ValueError, IndexError or struct.error unless `wire` is a whole response to `question`."""
    _, flags, questions, answers, authorities, additional = HEADER.unpack_from(wire)
    rcode, kept, section = flags & RCODE, flags & (AA | TC | AD), question.section
    if flags & (QR | OPCODE) != QR:
        raise ValueError("it is no response to a query")
    if not questions and rcode in _BARE_ERRORS:  # Unbound, among others, refuses with the header alone
        return Reply(rcode, kept)
    first = HEADER.size + len(section)
    echoed = wire[HEADER.size : first - _PAIR.size].lower() + wire[first - _PAIR.size : first]
    if questions != 1 or echoed != section:
        raise ValueError("it is to another question")
    if flags & TC:  # it may end in the middle of a record
        return Reply(rcode, kept)
    records, options = list(_records(wire, first, answers + authorities + additional)), b""
    for index in range(answers + authorities, len(records)):
        if (opt := records[index]).rdtype == RdataType.OPT:
            rcode |= opt.ttl >> 24 << 4
            options = b"".join(it for code, it in _options(wire[opt.rdata : opt.end]) if code in _PASSED_DOWN)
            del records[index:]  # names after it could not be moved, and additional records are optional
            break
    # A referral needs its glue (RFC 9471).
    is_referral = not answers and any(record.rdtype == RdataType.NS for record in records[:authorities])
    extras = [] if is_referral else records[answers + authorities :]
    return Reply(
        rcode,
        kept,
        (answers, authorities, len(records) - answers - authorities),
        wire[first : records[-1].end] if records else b"",
        tuple([record.rdata - 6 - first for record in records]),
        options,
        _lifetime(question, wire, rcode, records, answers, authorities),
        any(record.rdtype == RdataType.CNAME for record in records[:answers]),
        extras[-1].end - extras[0].start if extras else 0,
        bool(flags & AD),
    )


def _lifetime(
    question: Question, wire: bytes, rcode: int, records: list[Record], answers: int, authorities: int
) -> int:
    ttls = [record.ttl for record in records]
    wanted = question.rdtype
    found = answers and (wanted == RdataType.ANY or any(r.rdtype == wanted for r in records[:answers]))
    if rcode == Rcode.NXDOMAIN or (rcode == Rcode.NOERROR and not found):
        # RFC 2308 section 5: a denial lasts as long as its SOA's last field says, and without one not at all.
        soas = [r for r in records[answers : answers + authorities] if r.rdtype == RdataType.SOA]
        ttls.append(_TTL.unpack_from(wire, soas[0].end - _TTL.size)[0] if soas else 0)
    elif rcode != Rcode.NOERROR:
        return 0
    return 0 if max(ttls) >> 31 else min(ttls)  # RFC 2181 section 8


def _records(wire: bytes, offset: int, count: int) -> Iterator[Record]:
    for _ in range(count):
        start = offset
        while 0 < (length := wire[offset]) < 64:
            offset += 1 + length
        if 0 < length < 0xC0:
            raise ValueError("a name has a label of an unknown kind")
        offset += 2 if length else 1
        rdtype, _, ttl, size = RECORD.unpack_from(wire, offset)
        rdata = offset + RECORD.size
        if (offset := rdata + size) > len(wire):
            raise ValueError("it is cut short")
        yield Record(rdtype, ttl, start, rdata, offset)


def _options(options: bytes) -> Iterator[tuple[int, bytes]]:
    """Each whole, with its code."""
    offset = 0
    while offset < len(options):
        code, length = _PAIR.unpack_from(options, offset)
        start, offset = offset, offset + _PAIR.size + length
        if offset > len(options):
            raise ValueError("an EDNS option is cut short")
        yield code, options[start:offset]


def _opt(dnssec_ok: bool, options: bytes, rcode: int = 0) -> bytes:
    return _OPT.pack(RdataType.OPT, UDP_SIZE, rcode >> 4, 0, DO * dnssec_ok, len(options)) + options


def _bare(ident: int, flags: int, rcode: int) -> bytes:
    return HEADER.pack(ident, QR | flags & (OPCODE | RD) | rcode, 0, 0, 0, 0)
