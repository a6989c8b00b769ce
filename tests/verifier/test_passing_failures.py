"""A failure that may pass gets a second try, and a harmless oddity is no failure."""

import dns.message
import dns.rcode
import pytest

from blocklists.gate import Gate
from tests.verifier.servers import DoqServer, UdpServer, answer_to, framed, listening, proper_reply, verified
from verifier.conformance.examine import examine
from verifier.conformance.findings import CheckSettings
from verifier.record import Status
from verifier.settings import VerifySettings
from verifier.target import Target


def stumbling(how, times=1):
    """A server that knows only the framing of RFC 9250, and fails its first queries."""
    server = DoqServer()

    def reply(data):
        quic = list(server.visits.values())[-1].quic
        proper = [query for visit in server.visits.values() for query in visit.queries if any(query[:2])]
        if any(data[:2]) and len(proper) > times:
            return proper_reply(data)
        if any(data[:2]) and how == "servfail":
            response = dns.message.make_response(dns.message.from_wire(data[2:]))
            response.set_rcode(dns.rcode.SERVFAIL)
            return framed(response.to_wire())
        return quic.reset_stream(0, 5) if how == "reset" else quic.close(4)

    server.reply = reply
    return server


@pytest.mark.parametrize("how", ["reset", "close", "servfail"])
@pytest.mark.parametrize(("times", "resolves"), [(1, True), (9, False)])
async def test_a_server_that_fails_its_first_query_resolves(how, times, resolves):
    async with listening(stumbling(how, times)) as server:
        (record,) = await verified(server.endpoint, basic=True)
    assert (record.status is Status.RESOLVES, record.verified) == (resolves, True)
    assert len(server.visits) <= 5


@pytest.mark.parametrize(
    "server", [stumbling("reset"), DoqServer(lambda data: framed(proper_reply(data)[2:] + b"junk"))]
)
async def test_check_finds_that_such_a_server_answers(server):
    async with listening(server):
        settings = VerifySettings(timeout=0.3), CheckSettings(gentle=True)
        (found,) = await examine([Target(*server.endpoint)], *settings, Gate(allow_reserved=True))
    assert {each.check: each.result for each in found.findings}["answer"] == "pass"


async def test_bytes_after_a_dns_message_are_ignored():
    async with (
        listening(DoqServer(lambda data: framed(proper_reply(data)[2:] + b"junk"))) as doq,
        listening(UdpServer(lambda data: [answer_to(data).to_wire() + bytes(9)])) as udp,
    ):
        protocols = "doq", "do53_udp"
        (record,) = await verified(doq.endpoint, basic=True, protocols=protocols, do53_port=udp.endpoint.port)
    assert (record.status, record.protocols["do53_udp"].status) == (Status.RESOLVES, Status.RESOLVES)


@pytest.mark.parametrize(("lost", "supported"), [(2, True), (5, True), (6, False)])
async def test_a_do53_query_is_sent_six_times_at_most(lost, supported):
    server = UdpServer(lambda data: [answer_to(data).to_wire()] * (len(server.received) > lost))
    async with listening(server):
        port = server.endpoint.port
        (record,) = await verified(server.endpoint, protocols=("do53_udp",), do53_port=port, timeout=0.2)
    assert record.protocols["do53_udp"].supported == supported
