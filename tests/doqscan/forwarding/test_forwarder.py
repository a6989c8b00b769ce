"""One upstream, over each transport."""

import asyncio
import time
from dataclasses import replace

import dns.edns
import dns.flags
import dns.message
import pytest

from blocklists.gate import Gate
from doqscan.forwarding.connection import MAX_IN_FLIGHT
from doqscan.forwarding.forwarder import Forwarder
from doqscan.forwarding.pool import MAX_CONNECTIONS
from tests.doqscan.forwarding.rig import losing
from tests.lab import CA_FILE, EVERYTHING, Certificate, Host, serving
from tests.verifier.servers import (
    DoqServer,
    UdpServer,
    accepting,
    answer_to,
    endpoint,
    framed,
    listening,
    make_certificate,
    proper_reply,
    speak_dns,
    tls_context,
)
from tests.waiting import until
from verifier.certificates.chain import Authorities
from verifier.clients import CLIENTS, Session
from verifier.failures import AttemptFailed
from verifier.record import Failure
from verifier.tasks import stop

EAGER = Host("127.53.9.1", protocols=EVERYTHING, zero_rtt=True, new_token=True)
OLD = Host("127.53.9.2", protocols=EVERYTHING, http2=False, tls12=True, alpns=("doq-i00",))
SELF_SIGNED = Host("127.53.9.3", protocols=EVERYTHING, certificate=Certificate(trusted=False))
BY_ADDRESS = Host("127.53.9.4", protocols=EVERYTHING, certificate=Certificate(addresses=("127.53.9.4",)))
PORTS = {"doq": 853, "dot": 853, "doh": 443, "doh3": 443, "do53_udp": 53, "do53_tcp": 53}
ENCRYPTED = ["doq", "dot", "doh", "doh3"]


@pytest.fixture(scope="module")
def gate(sealed):
    with serving([EAGER, OLD, SELF_SIGNED, BY_ADDRESS]), Gate(allow_reserved=True) as gate:
        yield gate


def to(host, protocol, gate, name=None, **options):
    return Forwarder(protocol, endpoint(host.ip, PORTS[protocol]), gate, Session(server_name=name), **options)


async def ask(forwarder, name="Www.Example.test.", **details):
    query = dns.message.make_query(name, "A", **details)
    response = dns.message.from_wire(await forwarder.ask(query.to_wire()))
    assert (response.id, str(response.question[0].name)) == (query.id, name)
    return response


async def ask_many(forwarder, count):
    names = [f"n{number}.example.test." for number in range(count)]
    responses = await asyncio.gather(*(ask(forwarder, name) for name in names))
    assert [str(response.answer[0].name) for response in responses] == names


@pytest.mark.parametrize("host", [EAGER, OLD], ids=["new", "old"])
@pytest.mark.parametrize("protocol", CLIENTS)
async def test_queries_in_parallel_each_get_their_own_answer(gate, protocol, host):
    async with to(host, protocol, gate, timeout=20) as forwarder:
        await ask_many(forwarder, 60)
    if host is EAGER:
        assert len(forwarder.handshakes) == (protocol != "do53_udp")


@pytest.mark.parametrize("zero_rtt", [True, False])
@pytest.mark.parametrize("protocol", ENCRYPTED)
async def test_a_dropped_connection_is_resumed(gate, protocol, zero_rtt):
    trust = Authorities(str(CA_FILE))
    async with to(EAGER, protocol, gate, "dns.lab.test", zero_rtt=zero_rtt, authorities=trust) as forwarder:
        await ask(forwarder)
        assert forwarder.handshakes == [(False, False)]
        for _ in range(2):
            await forwarder.drop()
            await ask_many(forwarder, 3)
            assert forwarder.handshakes == [(True, zero_rtt and protocol in ("doq", "doh3"))]


@pytest.mark.parametrize("protocol", ENCRYPTED)
async def test_a_certificate_must_be_trusted_and_for_the_name_or_else_the_address(gate, protocol):
    async def outcome(host, name):
        async with to(host, protocol, gate, name, authorities=Authorities(str(CA_FILE))) as forwarder:
            try:
                return str((await ask(forwarder)).answer[0][0])
            except AttemptFailed as error:
                return error.detail

    assert await outcome(SELF_SIGNED, "dns.lab.test") == "the certificate is not trusted: it is self-signed"
    assert await outcome(EAGER, "other.lab.test") == "the certificate is not for other.lab.test"
    assert await outcome(EAGER, None) == f"the certificate is not for {EAGER.ip}"
    assert await outcome(BY_ADDRESS, None) == "192.0.2.1"


async def test_early_data_is_not_repeated_to_a_server_that_fails_the_check(gate):
    trust = Authorities(str(CA_FILE))
    async with to(EAGER, "doq", gate, "dns.lab.test", authorities=trust) as first:
        await ask(first)
        await first.drop()
    async with listening(DoqServer(certificate=make_certificate("dns.lab.test"))) as impostor:
        session = replace(first.session, token=b"")
        async with Forwarder("doq", impostor.endpoint, gate, session, authorities=trust) as second:
            with pytest.raises(AttemptFailed, match="not trusted"):
                await ask(second)
        await asyncio.sleep(0.05)
    assert [visit.queries for visit in impostor.visits.values()] == [[], []]


async def test_no_query_is_lost_to_a_server_that_closes_after_three_answers(gate):
    async def three(reader, writer):
        for _ in range(3):
            query = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
            writer.write(framed(answer_to(query).to_wire()))
        writer.write_eof()
        await reader.read()

    async with accepting(three) as server, Forwarder("do53_tcp", server, gate, timeout=20) as forwarder:
        await ask_many(forwarder, 30)


async def test_a_server_that_grants_no_more_streams_gets_a_new_connection(gate):
    class Stingy(DoqServer):
        def _accept(self, header):
            quic = super()._accept(header)
            quic._local_max_streams_bidi.value = quic._local_max_streams_bidi.sent = 5
            quic._write_connection_limits = lambda **_: None
            return quic

    async with (
        listening(Stingy()) as server,
        Forwarder("doq", server.endpoint, gate, timeout=20) as forwarder,
    ):
        await ask_many(forwarder, 18)
    assert [len(visit.queries) for visit in server.visits.values()] == [5, 5, 5, 3]


@pytest.mark.long
async def test_a_server_that_forgot_the_connection_gets_a_new_one(gate):
    class Forgetful(DoqServer):
        forgotten = ()

        def datagram_received(self, data, address):
            if address not in self.forgotten:
                super().datagram_received(data, address)

    async with (
        listening(Forgetful()) as server,
        Forwarder("doq", server.endpoint, gate, timeout=20) as forwarder,
    ):
        await ask(forwarder)
        server.forgotten = list(server.visits)
        await ask_many(forwarder, 5)
    assert [len(visit.queries) for visit in server.visits.values()] == [1, 5]


async def test_one_bad_answer_fails_only_its_own_query(gate):
    def reply(data):
        return framed(b"nonsense" * 4) if b"\x03bad" in data else proper_reply(data)

    async with listening(DoqServer(reply)) as server, Forwarder("doq", server.endpoint, gate) as forwarder:
        bad, good = await asyncio.gather(ask(forwarder, "bad.test."), ask(forwarder), return_exceptions=True)
    assert (bad.failure, str(good.answer[0][0]), len(server.visits)) == (Failure.BAD_RESPONSE, "127.0.9.9", 1)


async def test_what_goes_upstream_is_padded_and_tells_nothing_of_the_client(gate):
    options = [
        dns.edns.ECSOption("127.0.7.0", 24),
        dns.edns.CookieOption(b"12345678", b""),
        dns.edns.GenericOption(dns.edns.NSID, b""),
    ]
    async with listening(DoqServer()) as server, Forwarder("doq", server.endpoint, gate) as forwarder:
        await ask(forwarder, options=options, want_dnssec=True, flags=dns.flags.RD | dns.flags.CD)
    ((wire,),) = [visit.queries for visit in server.visits.values()]
    sent = dns.message.from_wire(wire[2:])
    assert (len(wire) - 2, sent.id, str(sent.question[0].name)) == (128, 0, "www.example.test.")
    assert (sent.flags, sent.ednsflags) == (dns.flags.RD | dns.flags.CD, dns.flags.DO)
    assert [option.otype for option in sent.options] == [dns.edns.NSID, dns.edns.PADDING]


async def test_plain_queries_have_random_ids_and_ports_and_ignore_forgeries(gate):
    ports = set()

    class Forging(UdpServer):
        def datagram_received(self, data, address):
            ports.add(address[1])
            super().datagram_received(data, address)

    def reply(data):
        other = dns.message.make_query("other.test", "A", id=int.from_bytes(data[:2])).to_wire()
        wrong_id = answer_to(data)
        wrong_id.id, wrong_id.answer = wrong_id.id ^ 1, []
        return [answer_to(other).to_wire(), wrong_id.to_wire(), b"", answer_to(data).to_wire()]

    async with listening(Forging(reply)) as server, Forwarder("do53_udp", server.endpoint, gate) as forwarder:
        await ask_many(forwarder, 20)
    assert len(ports) == 20 and len({query[:2] for query in server.received}) >= 18


@pytest.mark.long
async def test_a_lost_datagram_is_sent_again_and_a_truncated_answer_is_fetched_over_tcp(gate):
    def reply(data):
        truncated = dns.message.make_response(dns.message.from_wire(data))
        truncated.flags |= dns.flags.TC
        return [truncated.to_wire()] if len(server.received) > 1 else []

    async with (
        listening(UdpServer(reply), "127.53.9.9", 53) as server,
        accepting(speak_dns, ip="127.53.9.9", port=53),
        Forwarder("do53_udp", server.endpoint, gate) as forwarder,
    ):
        response = await ask(forwarder)
    assert (str(response.answer[0][0]), len(server.received)) == ("127.0.9.9", 2)


@pytest.mark.parametrize("protocol", CLIENTS)
async def test_an_excluded_or_absent_server_fails_at_once(gate, protocol):
    with Gate() as closed:
        for which, host, failure in (closed, EAGER, "excluded"), (gate, Host("127.53.9.99"), "refused"):
            async with to(host, protocol, which) as forwarder:
                with pytest.raises(AttemptFailed) as caught:
                    await ask(forwarder)
            assert caught.value.failure == failure


async def reconnecting(forwarder, times):
    async with forwarder:
        for _ in range(times):
            await ask(forwarder)
            last = forwarder.handshakes[-1]
            await forwarder.drop()
    return last


async def test_one_failure_with_a_token_does_not_end_their_use(gate, monkeypatch):
    fates = iter([True])
    tokens = losing(monkeypatch, lambda session: session.token and next(fates, False))
    await reconnecting(to(EAGER, "doq", gate, timeout=20), 4)
    assert tokens == [False, True, False, True, True]


async def test_a_server_that_fails_its_token_twice_gets_none(gate, monkeypatch):
    tokens = losing(monkeypatch, lambda session: session.token)
    assert (await reconnecting(to(EAGER, "doq", gate, timeout=20), 5)).resumed
    assert tokens == [False, True, False, True, False, False, False]


async def test_outside_a_campaign_tls_12_is_resumed(gate):
    assert (await reconnecting(to(OLD, "dot", gate, timeout=20), 2)).resumed


async def test_a_server_that_only_grants_as_many_streams_as_knot_is_not_held_to_ten(gate):
    class Generous(DoqServer):
        def _accept(self, header):
            quic = super()._accept(header)
            quic._local_max_streams_bidi.value = quic._local_max_streams_bidi.sent = 1024
            return quic

    async with (
        listening(Generous(lambda _: None)) as server,
        Forwarder("doq", server.endpoint, gate, timeout=20) as forwarder,
    ):
        asking = asyncio.create_task(ask_many(forwarder, 30))
        await until(lambda: sum(len(visit.queries) for visit in server.visits.values()) == 30)
        await stop([asking])
    assert len(server.visits) == 1


async def test_connections_are_added_up_to_a_limit_while_queries_wait(gate):
    """HTTP/1.1 carries one query at a time, and this server answers none until it has all it can get."""
    asked, released = [], asyncio.Event()

    async def talk(reader, writer):
        while await reader.readuntil(b"\r\n\r\n"):
            asked.append(writer)
            body = answer_to(await reader.readexactly(128)).to_wire()
            await released.wait()
            writer.write(b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n%s" % (len(body), body))

    async with (
        accepting(talk, tls_context("http/1.1")) as server,
        Forwarder("doh", server, gate, timeout=30) as forwarder,
    ):
        asking = asyncio.create_task(ask_many(forwarder, 20))
        await until(lambda: len(asked) == MAX_CONNECTIONS)
        await asyncio.sleep(0.2)
        released.set()
        await asking
    assert (len(asked), len(set(asked))) == (20, MAX_CONNECTIONS)


@pytest.mark.long
async def test_a_server_that_takes_only_one_connection_loses_no_query_and_is_not_hammered(gate):
    arrivals = []

    async def talk(reader, writer):
        arrivals.append(writer)
        while writer is arrivals[0]:
            query = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
            await asyncio.sleep(0.002)
            writer.write(framed(answer_to(query).to_wire()))

    began = time.monotonic()
    async with accepting(talk) as server, Forwarder("do53_tcp", server, gate, timeout=30) as forwarder:
        await ask_many(forwarder, MAX_IN_FLIGHT + 100)
    assert 2 <= len(arrivals) <= 2 + time.monotonic() - began
