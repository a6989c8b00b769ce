"""The shape that all six clients share."""

import ssl
from dataclasses import replace

import pytest

from blocklists.gate import Gate
from scanner.quic import draft
from tests.lab import EVERYTHING, Host, serving
from tests.verifier.servers import endpoint
from verifier.clients import CLIENTS, Options, Session
from verifier.settings import VerifySettings

EAGER = Host("127.53.3.1", protocols=EVERYTHING, zero_rtt=True, new_token=True)
OLD = Host("127.53.3.2", protocols=EVERYTHING, http2=False, tls12=True, versions=(draft(29),))
ENCRYPTED = ["doq", "dot", "doh", "doh3"]


@pytest.fixture(scope="module")
def gate(sealed):
    with serving([EAGER, OLD]), Gate(allow_reserved=True) as gate:
        yield gate


async def visit(gate, protocol, host, session=None, queries=1, **options):
    port = 853 if protocol == "doq" else VerifySettings().port_of(protocol)
    with CLIENTS[protocol](endpoint(host.ip, port), gate, session, Options(**options)) as client:
        await client.connect()
        exchanges = [await client.query(f"name{number}.example.test") for number in range(queries)]
        await client.wait_for_ticket()
    return client, exchanges


@pytest.mark.long
@pytest.mark.parametrize("host", [EAGER, OLD], ids=["new", "old"])
@pytest.mark.parametrize("protocol", CLIENTS)
async def test_a_connection_takes_many_queries_and_its_moments_are_in_order(gate, protocol, host):
    client, exchanges = await visit(gate, protocol, host, queries=140)
    names = [str(exchange.response.answer[0].name) for exchange in exchanges]
    assert names == [f"name{number}.example.test." for number in range(140)]
    moments = [moment for e in exchanges for moment in (e.asked, e.written, e.answered)]
    moments[:0] = [client.established] if protocol != "do53_udp" else []
    for series in zip(*moments, strict=True):
        assert list(series) == sorted(series)
    assert client.started <= moments[0].time
    assert (client.rtt is None) == (protocol == "do53_udp")


@pytest.mark.parametrize("host", [EAGER, OLD], ids=["new", "old"])
@pytest.mark.parametrize("protocol", ENCRYPTED)
async def test_a_session_is_resumed_and_a_cold_one_is_not(gate, protocol, host):
    first, _ = await visit(gate, protocol, host)
    second, _ = await visit(gate, protocol, host, first.session)
    third, _ = await visit(gate, protocol, host, second.session)
    cold, _ = await visit(gate, protocol, host, third.session.cold())
    assert [client.resumed for client in (first, second, third, cold)] == [False, True, True, False]
    assert not second.zero_rtt and not second.chain and cold.chain == first.chain


@pytest.mark.parametrize("protocol", ["doq", "doh3"])
async def test_early_data_leaves_with_the_first_packet(gate, protocol):
    first, _ = await visit(gate, protocol, EAGER)
    second, (exchange,) = await visit(gate, protocol, EAGER, first.session, zero_rtt=True)
    assert first.session.token and second.zero_rtt
    assert exchange.asked == (second.started, 0, 0)


@pytest.mark.parametrize("protocol", ["doq", "doh3"])
async def test_rejected_early_data_is_sent_again(gate, protocol):
    first, _ = await visit(gate, protocol, EAGER)
    forgotten = replace(first.session, ticket=replace(first.session.ticket, ticket=b"unknown"))
    second, (exchange,) = await visit(gate, protocol, EAGER, forgotten, zero_rtt=True)
    assert exchange.response.answer and not second.zero_rtt and not second.resumed


async def test_a_session_carries_the_version_so_that_none_is_negotiated_again(gate):
    first, _ = await visit(gate, "doq", OLD)
    second, _ = await visit(gate, "doq", OLD, first.session.cold())
    assert (first.offered_versions, second.offered_versions, second.version) == (
        (draft(29),),
        None,
        draft(29),
    )


async def test_tls_12_can_be_forced(gate):
    client, _ = await visit(gate, "dot", EAGER, Session(max_tls=ssl.TLSVersion.TLSv1_2))
    assert client.tls_version == "1.2"
