"""The whole stub, between real sockets."""

import asyncio
import logging
import socket
import time
import urllib.request
from contextlib import ExitStack

import dns.asyncquery
import dns.flags
import dns.message
import dns.rcode
import dns.rrset
import pytest
from prometheus_client.parser import text_string_to_metric_families

from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.stub import listeners, race, resolver
from tests.doqscan.stub.rig import Scripted, failing, free_port, silent, stub, upstreams
from tests.verifier.servers import answer_to, endpoint, framed
from tests.waiting import until


def wire_for(name, ident=0):
    return dns.message.make_query(name, "A", id=ident).to_wire()


async def read_message(reader):
    return dns.message.from_wire(await reader.readexactly(int.from_bytes(await reader.readexactly(2))))


@pytest.fixture
def patient(monkeypatch):
    """On a busy machine, a late answer must not start another race."""
    monkeypatch.setattr(race, "PATIENCE", race.DEADLINE)


async def test_a_site_races_once_and_then_stays_with_the_winner_also_after_a_restart(home, patient):
    async with upstreams(Scripted(0.4), Scripted()) as (slow, fast):
        async with stub(home, [slow, fast]) as first:
            for name in ("a.one.test", "b.one.test", "two.test"):
                assert await first.address_of(name) == "127.0.9.9"
        assert [(each.queries, each.wins) for each in first.standings] == [(2, 0), (3, 2)]
        slow.delay, fast.delay = 0, 0.05
        async with stub(home, [fast, slow]) as second:
            await second.ask("c.one.test")
    assert slow.names == ["a.one.test", "two.test"]
    assert fast.names == ["a.one.test", "b.one.test", "two.test", "c.one.test"]


async def test_first_queries_that_come_together_reach_the_same_two_upstreams(home, patient):
    async with upstreams(*(Scripted(0.02) for _ in range(8))) as servers, stub(home, servers) as ours:
        await asyncio.gather(*(ours.ask(f"n{number}.site.test") for number in range(10)))
    assert sum(bool(server.queries) for server in servers) == 2


@pytest.mark.parametrize("fault", [silent, failing, "gone"])
async def test_a_pinned_upstream_that_fails_is_replaced(home, monkeypatch, fault):
    monkeypatch.setattr(race, "PATIENCE", 0.3)
    async with upstreams(Scripted(), Scripted()) as servers, stub(home, servers, race=1) as ours:
        await ours.ask("a.site.test")
        other, pinned = sorted(servers, key=lambda server: len(server.queries))
        pinned.reply = fault
        if fault == "gone":
            pinned.transport.close()
        assert [await ours.address_of(f"{label}.site.test") for label in "bc"] == ["127.0.9.9"] * 2
    assert (other.names[-2:], "c.site.test" in pinned.names) == (["b.site.test", "c.site.test"], False)


@pytest.mark.long
async def test_an_upstream_that_keeps_failing_is_left_out_until_it_recovers(home, patient):
    async with (
        upstreams(Scripted(reply=failing), Scripted(0.02)) as (bad, good),
        stub(home, [bad, good]) as ours,
    ):
        await asyncio.gather(*(ours.ask(f"first{number}.test") for number in range(3)))
        await until(lambda: ours.standings[0].failing)
        await asyncio.gather(*(ours.ask(f"second{number}.test") for number in range(20)))
        assert len(bad.queries) in (3, 4)  # on a busy machine, its next chance has come
        bad.reply = answer_to
        await until(lambda: ours.standings[0].available(time.monotonic()))
        await ours.ask("third.test")
        await until(lambda: not ours.standings[0].failing)


async def test_a_name_that_is_broken_everywhere_reaches_four_upstreams_and_discredits_none(home, patient):
    async with (
        upstreams(*(Scripted(reply=failing) for _ in range(8))) as servers,
        stub(home, servers) as ours,
    ):
        assert [(await ours.ask("broken.test")).rcode() for _ in range(5)] == [dns.rcode.SERVFAIL] * 5
    assert sorted(len(server.queries) for server in servers) == [0] * 4 + [5] * 4
    assert [each.failures for each in ours.standings] == [0] * 8


@pytest.mark.long
async def test_with_every_upstream_silent_servfail_comes_at_the_deadline(home, monkeypatch):
    assert race.DEADLINE < 5
    monkeypatch.setattr(race, "DEADLINE", 0.5)
    async with upstreams(*(Scripted(reply=silent) for _ in range(8))) as servers, stub(home, servers) as ours:
        response = await ours.ask("a.test")
    assert (response.rcode(), 0.5 <= response.time < 3.9) == (dns.rcode.SERVFAIL, True)


@pytest.mark.long
@pytest.mark.parametrize(("cache", "sent"), [(True, 2), (False, 3)])
async def test_equal_queries_share_one_and_the_cache_keeps_the_do_bit_apart(home, cache, sent):
    async with upstreams(Scripted(0.3)) as servers, stub(home, servers, cache=cache) as ours:
        names = ["a.test.", "A.test.", "a.TEST."]
        responses = await asyncio.gather(*map(ours.ask, names))
        assert [str(response.question[0].name) for response in responses] == names
        servers[0].delay = 0
        await ours.ask("a.test", over=dns.asyncquery.tcp)
        await ours.ask("a.test", want_dnssec=True)
        await ours.ask("printer.local")
    assert len({query.id for query in servers[0].queries}) == sent
    assert +ours.resolver.outcomes == +resolver.Counter(forwarded=sent, shared=2, cached=3 - sent, local=1)


async def test_a_large_answer_is_truncated_over_udp_and_whole_over_tcp(home):
    def large(wire):
        response = answer_to(wire)
        texts = [f"{number:0250}" for number in range(240)]
        response.answer = [dns.rrset.from_text_list("a.test.", 60, "IN", "TXT", texts)]
        return response

    async with upstreams(Scripted(reply=large)) as servers, stub(home, servers) as ours:
        short, whole = await ours.ask("a.test", "TXT"), await ours.ask("a.test", "TXT", dns.asyncquery.tcp)
    assert (short.flags & dns.flags.TC, short.answer, len(whole.answer[0])) == (dns.flags.TC, [], 240)


async def test_pipelined_queries_in_pieces_are_all_answered_after_the_client_stops_writing(home):
    data = b"".join(framed(wire_for(f"n{number % 150}.a.test", number)) for number in range(300))
    async with upstreams(Scripted()) as servers, stub(home, servers) as ours:
        reader, writer = await asyncio.open_connection("127.0.0.1", ours.port)
        for piece in (data[:1], data[1:40], data[40:]):
            writer.write(piece)
            await asyncio.sleep(0.01)
        writer.write_eof()
        assert sorted([(await read_message(reader)).id for _ in range(300)]) == list(range(300))
        assert await reader.read() == b""
        writer.close()


@pytest.mark.long
async def test_idle_connections_make_way_and_are_closed(home, monkeypatch):
    monkeypatch.setattr(listeners, "MAX_CLIENTS", 2)
    monkeypatch.setattr(listeners, "IDLE_SECONDS", 1)
    async with upstreams(Scripted()) as servers, stub(home, servers) as ours:
        idle = [await asyncio.open_connection("127.0.0.1", ours.port) for _ in range(2)]
        assert await ours.address_of("a.test", over=dns.asyncquery.tcp) == "127.0.9.9"
        for reader, writer in idle:
            assert await asyncio.wait_for(reader.read(), 20) == b""
            writer.close()


@pytest.mark.long
async def test_queries_past_the_limit_get_servfail_at_once(home, monkeypatch):
    monkeypatch.setattr(resolver, "MAX_FLIGHTS", 5)
    async with upstreams(Scripted(0.4)) as servers, stub(home, servers) as ours:
        responses = await asyncio.gather(*(ours.ask(f"n{number}.test") for number in range(8)))
        assert sorted(response.rcode() for response in responses) == [0] * 5 + [dns.rcode.SERVFAIL] * 3
        assert await ours.address_of("later.test") == "127.0.9.9"


async def test_only_allowed_clients_are_answered_and_from_the_address_that_they_asked(home, sealed):
    query, allowed = dns.message.make_query("a.test", "A"), AddressSet.of("127.0.7.0/24")
    async with (
        upstreams(Scripted()) as servers,
        stub(home, servers, ip="0.0.0.0", allow_clients=allowed) as ours,
    ):
        for over in (dns.asyncquery.udp, dns.asyncquery.tcp):
            assert len((await over(query, "127.0.6.6", 20, ours.port, source="127.0.7.1")).answer) == 1
            with pytest.raises((dns.exception.Timeout, EOFError, ConnectionError)):
                await over(query, "127.0.6.6", 0.2, ours.port, source="127.0.5.1")
    assert ours.resolver.outcomes.total() == 2


async def test_garbage_gets_formerr_or_nothing_and_the_stub_goes_on(home):
    loop = asyncio.get_running_loop()
    async with upstreams(Scripted()) as servers, stub(home, servers) as ours:
        with socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as client:
            client.connect(("127.0.0.1", ours.port))
            for wire in (b"", b"\xff" * 40, wire_for("a.test", 1)[:-2], wire_for("a.test", 2)):
                client.send(wire)
            responses = [dns.message.from_wire(await loop.sock_recv(client, 999)) for _ in range(2)]
    assert [(response.id, response.rcode()) for response in responses] == [(1, dns.rcode.FORMERR), (2, 0)]


@pytest.mark.long
async def test_an_upstream_that_is_excluded_loses_its_sites(home, tmp_path):
    (blocklist := tmp_path / "blocklist").write_text("127.0.99.1\n")
    gate = Gate(allow_reserved=True, blocklists=[blocklist])
    async with upstreams(Scripted(), Scripted(0.2)) as servers, stub(home, servers, gate=gate) as ours:
        await ours.ask("a.site.test")
        blocklist.write_text("127.0.8.1\n")
        await until(lambda: ours.standings[0].excluded)
        assert [await ours.address_of(name) for name in ("b.site.test", "new.test")] == ["127.0.9.9"] * 2
    assert servers[0].names == ["a.site.test"]


@pytest.mark.long
async def test_decoys_follow_the_real_query_and_look_like_it(home, patient):
    popular = [f"top{rank}.test" for rank in range(50)]
    async with upstreams(Scripted()) as (server,), stub(home, [server], insert=3, popular=popular) as ours:
        await ours.ask("www.top7.test")
        await ours.ask("rare.test", "AAAA", want_dnssec=True)
        await until(lambda: len(server.queries) >= 5)
    assert server.names[:2] == ["www.top7.test", "rare.test"] and len({*server.names[2:]} & {*popular}) == 3
    shapes = {
        (q.question[0].rdtype, q.flags, q.ednsflags, q.payload, *map(str, q.options))
        for q in server.queries[1:]
    }
    assert (len(shapes), ours.resolver.inserted) == (1, 3)


@pytest.mark.parametrize("asked", [False, True])
async def test_names_are_logged_only_when_asked(home, caplog, asked):
    caplog.set_level(logging.DEBUG, "doqscan")
    async with (
        upstreams(Scripted(reply=failing), Scripted(0.05)) as servers,
        stub(home, servers, log_queries=asked) as ours,
    ):
        await ours.ask("secret\\027.test")
    assert [line for line in caplog.messages if "secret" in line] == [
        "secret\\027.test. A: NOERROR (forwarded)"
    ] * asked


@pytest.mark.long
async def test_the_metrics_count_each_upstream(home, patient):
    at = endpoint("127.0.0.1", free_port())
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    async with (
        upstreams(Scripted(reply=failing), Scripted(0.05)) as servers,
        stub(home, servers, metrics=at) as ours,
    ):
        for name in ("one.test", "www.one.test", "two.test", "two.test"):
            await ours.ask(name)
        text = await asyncio.to_thread(lambda: fetch(f"http://{at}/metrics").read().decode())
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    found = {
        (sample.name.removeprefix("doqscan_stub_"), *sample.labels.values()): sample.value
        for sample in samples
    }
    names = ("sites", "share", "queries_total", "wins_total", "failures_total")
    assert [[found[f"upstream_{name}", server.url] for name in names] for server in servers] == [
        [0, 0, 2, 0, 2],
        [2, 1, 3, 2, 0],
    ]
    assert found["queries_total", "cached"] == 1 and found["upstream_median_seconds", servers[1].url] >= 0.05


async def test_clients_that_never_read_share_one_bound_and_a_reader_is_still_served(monkeypatch):
    monkeypatch.setattr(listeners, "_MAX_ALL_UNSENT", 100_000)
    at, waiting = endpoint("127.0.0.1", free_port()), []
    async with listeners.listening(at, AddressSet.of("127.0.0.1"), lambda *query: waiting.append(query[2])):
        with ExitStack() as stack:
            for count in range(1, 5):
                client = stack.enter_context(socket.socket())
                client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
                client.connect((str(at.ip), at.port))
                client.send(framed(wire_for("a.test")))
                await until(lambda count=count: len(waiting) == count)
            transports = [respond.__self__._transport for respond in waiting]
            for transport, respond, size in zip(
                transports, waiting, (50_000, 65_000, 40_000, 12), strict=True
            ):
                transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2048)
                respond(bytes(size))
            assert [transport.is_closing() for transport in transports] == [False, True, False, False]
            assert client.recv(100) == framed(bytes(12))
