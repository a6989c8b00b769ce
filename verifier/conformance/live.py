"""The checks that watch the server, with well-formed messages alone."""

from dataclasses import replace

import dns.edns
import dns.exception
import dns.flags
import dns.message
from aioquic.tls import SessionTicket

from blocklists.errors import InputError
from verifier.attempts.single import Budget, Call
from verifier.attempts.variations import search
from verifier.certificates.chain import covers, dns_names
from verifier.checks import ddr as discovery
from verifier.checks.features import first_sight
from verifier.clients import Session
from verifier.conformance import recorded
from verifier.conformance.findings import Outcome, Result, failed, passed, skipped, warned
from verifier.conformance.server import Server, Untried, witness
from verifier.conformance.witness import Stream, Witness
from verifier.messages import Query, make_query
from verifier.record import Designation, Endpoint, Framing
from verifier.tasks import together

_AT_ONCE = 4
_UDP_SIZE = 512  # the least that a query can state
_MAX_SERVICES = 8  # of DDR, that are tried
_TITLES = {"doq": "DoQ", "dot": "DoT", "doh": "DoH", "doh3": "DoH3"}


async def alpn(server: Server) -> Outcome | None:
    if outcome := recorded.alpn(server.record):
        return outcome
    # The server picked a draft's from all that we offered, and may take this one too.
    attempt = await server.connect(alpns=(recorded.ALPN,), timeout=2 * server.patience)
    alpns = (recorded.ALPN,) if attempt.client.established else ()
    outcome = recorded.alpn(replace(server.record, alpns=alpns, exhaustive=True))
    return outcome and replace(outcome, doubtful=attempt.undecided)


async def fin(server: Server) -> Outcome:
    async def wait(client: Witness) -> Stream:
        stream = await _answer(client, server.query())
        await client.watch(lambda: stream.over, server.patience)
        return stream

    if _first_stream(server).ended or (await server.talk(wait)).ended:
        return passed("the response ends its stream")
    return failed("the stream stays open after the response", "Send STREAM FIN after it.", doubtful=True)


async def response_id(server: Server) -> Outcome:
    start = 2 if server.record.framing is Framing.PREFIXED else 0
    if ident := int.from_bytes(_first_stream(server).data[start : start + 2]):
        return failed(f"the response has ID {ident}", "Set the ID to 0, also in what an upstream answered.")
    return passed("the response has ID 0")


async def padding(server: Server) -> Outcome:
    assert server.first.exchange is not None
    stream = _first_stream(server)
    size = len(stream.data) - 2 * (server.record.framing is Framing.PREFIXED)
    if _padding_of(server.first.exchange.response) is not None:
        return passed(f"the response is padded in EDNS, to {size:,} bytes")

    async def later(client: Witness) -> bool:
        # A first response may share its datagram with the handshake, and be padded for that reason alone.
        await _answer(client, server.query())
        return client.was_padded(await _answer(client, server.query()))

    if witness(server.first).was_padded(stream) and await server.talk(later):
        return passed("the response is padded in QUIC")
    return warned(
        "a padded query gets a response without padding, whose size hints at the name",
        "Turn on EDNS padding, to blocks of 468 bytes (RFC 8467).",
    )


async def parallel(server: Server) -> Outcome:
    remedy = "Let a connection have many streams open, and answer each as its query arrives."

    async def ask(client: Witness) -> Outcome:
        if (count := min(_AT_ONCE, client.engine.stream_limit)) < 2:
            return warned("the server allows one stream at a time", remedy)
        streams = [client.ask(server.query()) for _ in range(count)]
        if await client.answered(*streams):
            return passed(f"{count} queries at once are answered")
        answers = sum(stream.response is not None for stream in streams)
        return warned(f"{answers} of {count} queries at once got a response", remedy, doubtful=True)

    return await server.talk(ask)


async def reuse(server: Server) -> Outcome:
    async def ask(client: Witness) -> Outcome:
        await _answer(client, server.query())
        if await client.answered(stream := client.ask(server.query())):
            return passed("a later query on the connection is answered")
        detail = f"a later query on the connection got no response: {_why(client, stream)}"
        return warned(detail, "Keep connections open until they fall idle.", doubtful=True)

    return await server.talk(ask)


def large_query(text: str) -> Query:
    """For `NAME/TYPE`, with signatures, and stating the smallest UDP size."""
    name, slash, kind = text.rpartition("/")
    try:
        message = dns.message.make_query(
            name if slash else text, kind if slash else "TXT", want_dnssec=True, payload=_UDP_SIZE, id=0
        )
        return Query(message, message.to_wire())
    except (dns.exception.DNSException, ValueError):
        raise InputError(f"--large-query {text!r} is not a question such as example.org/TXT") from None


async def large_answer(server: Server) -> Outcome:
    question = server.settings.large_query
    stream = await server.talk(lambda client: _answer(client, large_query(question)))
    assert stream.response is not None
    if stream.response.flags & dns.flags.TC:
        return warned(
            f"the answer to {question} is truncated to the query's UDP size",
            "Ignore that size over DoQ. A proxy must ask its upstream again over TCP.",
        )
    size = len(stream.data) - 2 * (server.record.framing is Framing.PREFIXED)
    if (size := size - (_padding_of(stream.response) or 0)) <= _UDP_SIZE:
        remedy = f"Give --large-query NAME/TYPE, whose answer has more than {_UDP_SIZE} bytes."
        return skipped(f"the answer to {question} has only {size} bytes", remedy)
    return passed(f"{size:,} bytes came whole, though the query stated {_UDP_SIZE}")


async def name(server: Server) -> Outcome | None:
    record = server.record
    if record.certificate and not server.dialer.settings.sni:  # a name from the certificate proves nothing
        record = replace(record, certificate=replace(record.certificate, valid_for_name=None))
    return recorded.name(record)


async def expiry(server: Server) -> Outcome | None:
    return recorded.expiry(server.record, server.settings.warn_days)


async def amplification(server: Server) -> Outcome | None:
    client = witness(server.first)
    ours, theirs = client.first_flight
    if theirs > 3 * ours and not client.engine.retried:
        return warned(
            f"{theirs:,} bytes came in reply to {ours:,}, before our address was validated",
            "Upgrade the QUIC library, or turn on Retry: forged packets can aim this server at others.",
        )
    return recorded.amplification(server.record)


async def resumption(server: Server) -> Outcome | None:
    session, lifetime = await _ticket(server)
    resumed = False
    if session.ticket is not None:
        again = await server.connect(ticket=session.ticket)
        if not again.client.established and again.undecided:
            raise Untried("the resumed handshake got no reply")
        resumed = again.client.resumed
    outcome = recorded.resumption(replace(server.record, resumption=resumed, ticket_lifetime=lifetime))
    assert outcome is not None
    if outcome.result is not Result.PASS or not session.token:
        return replace(outcome, doubtful=not resumed)
    again = await server.connect(token=session.token, timeout=2 * server.patience)
    if again.client.established and not witness(again).engine.retried:
        return passed(f"{outcome.detail}; its token is accepted")
    how = f"fails: {again.error.detail}" if again.error else "still gets a Retry"
    remedy = "Upgrade the server, or have it send no NEW_TOKEN."
    return warned(f"a connection with the server's own token {how}", remedy, doubtful=True)


async def ddr(server: Server) -> Outcome:
    record = server.record
    query = make_query(*discovery.QUESTION, ident=0, padded=True, keepalive=False)
    response = (await server.talk(lambda client: _answer(client, query))).response
    assert response is not None
    given = discovery.read_designations(response, record.ip) or ()
    names = record.certificate.names if record.certificate else ()
    own = [each for each in discovery.certified(given, names) if each.own]
    if not own:
        return passed("it has no DDR records of its own" + ", and relays another's" * bool(given))
    calls = list(dict.fromkeys(call for each in own for call in _services(server, each)))[:_MAX_SERVICES]
    if not calls:
        return skipped("its DDR records name no service that we know at this address")
    if faults := list(filter(None, await together([_fault(server, call) for call in calls]))):
        return warned("; ".join(faults), "Make the SVCB records of _dns.resolver.arpa match what is served.")
    return passed(f"its DDR records lead to {', '.join(dict.fromkeys(map(_service, calls)))}")


def _first_stream(server: Server) -> Stream:
    return witness(server.first).streams[0]


async def _answer(client: Witness, query: Query) -> Stream:
    if not await client.answered(stream := client.ask(query)):
        raise Untried(_why(client, stream))
    return stream


def _why(client: Witness, stream: Stream) -> str:
    if stream.reset is not None:
        return f"the server reset the stream with code {stream.reset}"
    return "the stream held no response" if stream.ended else client.trouble or "no answer in time"


def _padding_of(response: dns.message.Message) -> int | None:
    """The bytes that the EDNS option takes."""
    options = (each for each in response.options if each.otype == dns.edns.OptionType.PADDING)
    return next((4 + len(each.to_wire() or b"") for each in options), None)


async def _ticket(server: Server) -> tuple[Session, int | None]:
    """A session whose ticket and token, if the server gives any, are unused. And the ticket's lifetime."""
    attempt = server.first
    if not server.fresh or not isinstance(attempt.client.session.ticket, SessionTicket):

        async def wait(client: Witness) -> None:
            await client.answered(client.ask(server.query()))  # some servers send none before that
            await client.wait_for_ticket(server.patience)

        attempt = await server.connect(wait)
        if not attempt.client.established:
            raise Untried(attempt.error.detail if attempt.error else "no connection")
    server.fresh = False
    return attempt.client.session, first_sight(attempt).get("ticket_lifetime")


def _services(server: Server, designation: Designation) -> list[Call]:
    """We send only to the address under test, so a service on another is left alone."""
    ip, name = server.record.ip, server.dialer.settings.sni
    if designation.addresses:
        here = str(ip) in designation.addresses
    else:
        here = name is None or name.lower() == designation.target.lower()
    firsts = (server.dialer.call(protocol, Endpoint(ip, 0)) for protocol in _TITLES if here)
    calls = (call for first in firsts for call in discovery.designated_calls(first, [designation], False))
    return [replace(call, session=replace(call.session, server_name=designation.target)) for call in calls]


def _service(call: Call) -> str:
    return f"{_TITLES[call.protocol]} on port {call.endpoint.port}"


async def _fault(server: Server, call: Call) -> str | None:
    target = str(call.session.server_name)
    if not discovery.own_names([Designation(priority=1, target=target, own=True)]):
        return f"DDR gives {_service(call)} the name {target}, which no certificate can have"
    dialer = server.dialer.named(target)
    attempt = await search(dialer, [call], Budget(2 * dialer.settings.timeout))
    if attempt.error and not attempt.exchange:
        return f"DDR names {_service(call)}, which fails: {attempt.error.detail}"
    if not attempt.client.chain or not covers(dns_names(attempt.client.chain[0]), target):
        return f"DDR names {target} for {_service(call)}, which its certificate does not cover"
    return None
