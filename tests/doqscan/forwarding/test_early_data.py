"""DoH3 with 0-RTT, against servers that refuse early requests (RFC 8470)."""

import asyncio

import pytest

from blocklists.gate import Gate
from doqscan.forwarding.forwarder import Forwarder
from doqscan.forwarding.wire import Question
from doqscan.lab.hosts import Host
from doqscan.lab.servers import web
from doqscan.lab.servers.quic import QuicListener
from doqscan.stub.names import to_wire
from tests.verifier.servers import endpoint, listening
from verifier.clients import CLIENTS, Options
from verifier.failures import AttemptFailed

HOST = Host("127.53.9.40", zero_rtt=True)
AT = endpoint(HOST.ip, 443)


@pytest.fixture
async def statuses(sealed, monkeypatch):
    """What the server says to each method in place of an answer, and the methods that it has seen."""
    refusals, methods, handle = {}, [], web.handle

    def refusing(host, request):
        methods.append(method := request.header(b":method"))
        return web.Response(refusals[method], body=b"no") if method in refusals else handle(host, request)

    monkeypatch.setattr(web, "handle", refusing)
    async with listening(QuicListener(HOST, 443, ("h3",)), HOST.ip, 443):
        yield refusals, methods


@pytest.mark.parametrize("status", [None, 425, 405, 200])
async def test_early_data_holds_only_get_and_a_refused_one_is_asked_again(statuses, status):
    refusals, methods = statuses
    refusals |= {"GET": status} if status else {}
    questions = [Question(to_wire(f"n{number}.example.test"), 1) for number in range(3)]
    with Gate(allow_reserved=True) as gate:
        async with Forwarder("doh3", AT, gate, timeout=20) as forwarder:
            await forwarder.resolve(questions[0])
            await forwarder.drop()
            replies = await asyncio.gather(*map(forwarder.resolve, questions))
            await forwarder.resolve(questions[0])
    assert ([reply.counts[0] for reply in replies], forwarder.handshakes) == ([1] * 3, [(True, True)])
    assert methods == ["POST", *["GET"] * 3, *["POST"] * (3 if status else 0), "POST"]


async def test_a_single_query_is_asked_again_only_once(statuses):
    (refusals, methods), options = statuses, Options(timeout=20, zero_rtt=True)

    async def visit(session):
        with CLIENTS["doh3"](AT, gate, session, options) as client:
            await client.connect()
            assert (await client.query("example.test")).response.answer
            await client.wait_for_ticket(20)
            return client.session

    with Gate(allow_reserved=True) as gate:
        refusals["GET"] = 425
        session = await visit(await visit(None))
        refusals["POST"] = 425
        with pytest.raises(AttemptFailed, match="HTTP status 425"):
            await visit(session)
    assert methods == ["POST", "GET", "POST", "GET", "POST"]
