"""What the browser gets for its look-ups, through the listener and the gate."""

import asyncio
import ssl
from ipaddress import ip_address

import dns.message
import h2.connection
import h2.events
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocklists.errors import InputError
from blocklists.gate import Gate
from doqscan.campaigns.pages import lookups as module
from doqscan.campaigns.pages.listener import ADDRESS, listening
from doqscan.campaigns.pages.load import LoadFailed
from doqscan.campaigns.pages.lookups import Lookups, Query, time_in_dns
from doqscan.forwarding.wire import read_request
from tests.doqscan.campaigns.pages.rig import Zone
from verifier.contact import ContactRule
from verifier.failures import Paused

# Nothing is sent here, so public addresses are safe to name.
PUBLIC, BLOCKED = "11.0.0.1", "11.0.0.2"


@pytest.fixture
def gate(tmp_path):
    (tmp_path / "block.txt").write_text(BLOCKED)
    with Gate(blocklists=[tmp_path / "block.txt"]) as opened:
        yield opened


def through(gate, *records):
    zone = Zone({"*": records})
    return Lookups(zone.resolve, gate, ContactRule(gate)), zone


async def ask(lookups, name="a.test", kind="A"):
    response = await lookups.answer(read_request(dns.message.make_query(name, kind).to_wire()))
    return [record.to_text() for records in dns.message.from_wire(response).answer for record in records]


async def test_excluded_and_private_addresses_are_taken_out_of_an_answer(gate):
    withheld = [BLOCKED, "192.168.1.1", "127.0.0.1", "0.0.0.0"]
    lookups, _ = through(gate, *(f"A {ip}" for ip in (*withheld, PUBLIC)))
    assert await ask(lookups) == [PUBLIC]
    assert (lookups.withheld, lookups.dead_ends) == (set(map(ip_address, withheld)), [])


@pytest.mark.parametrize(
    "record",
    [
        f"AAAA ::ffff:{BLOCKED}",
        f"AAAA 64:ff9b::{BLOCKED}",
        "AAAA fe80::1",
        f"HTTPS 1 . alpn=h3 ipv4hint={PUBLIC},{BLOCKED}",
        "HTTPS 1 . ipv6hint=::1",
    ],
)
async def test_so_are_their_other_spellings_and_hints(gate, record):
    assert await ask(through(gate, record)[0], kind=record.split()[0]) == []


async def test_an_allowed_hint_passes(gate):
    record = f'1 . alpn="h3" ipv4hint="{PUBLIC}"'
    assert await ask(through(gate, f"HTTPS {record}")[0], kind="HTTPS") == [record]


async def test_the_unspecified_address_is_withheld_even_with_reserved_ranges_allowed():
    with Gate(allow_reserved=True) as gate:
        lookups, _ = through(gate, "A 0.0.0.0")
        assert await ask(lookups) == []
    assert lookups.dead_ends == ["a.test is at 0.0.0.0, which is excluded"]


async def test_a_closed_gate_gives_no_address_and_pauses_the_load():
    lookups, _ = through(Gate(), f"A {PUBLIC}")
    assert await ask(lookups) == []
    with pytest.raises(Paused):
        await lookups.watch()


@pytest.mark.long
async def test_an_address_that_was_given_out_ends_the_load_once_it_is_excluded(gate, tmp_path):
    lookups, _ = through(gate, f"A {PUBLIC}")
    await ask(lookups)
    (tmp_path / "block.txt").write_text(f"{BLOCKED}\n{PUBLIC}\n")
    with pytest.raises(LoadFailed, match=f"{PUBLIC} was excluded during the load"):
        await asyncio.wait_for(lookups.watch(), 30)


async def test_many_public_addresses_need_a_contact(gate):
    lookups, _ = through(gate, *(f"A 11.1.{n // 256}.{n % 256}" for n in range(300)))
    assert len(await ask(lookups)) == 256
    with pytest.raises(InputError, match="needs --contact"):
        lookups.check()


async def test_only_a_query_that_is_under_way_is_shared(gate):
    lookups, zone = through(gate, f"A {PUBLIC}")
    assert await asyncio.gather(ask(lookups), ask(lookups)) == [[PUBLIC]] * 2
    await ask(lookups)
    assert zone.asked == [("a.test", "A")] * 2
    assert len(lookups.queries) == 2


async def test_the_browsers_probe_is_answered_here_and_a_pages_look_up_is_not(gate):
    lookups, zone = through(gate, f"A {PUBLIC}")
    assert await ask(lookups, "www.gstatic.com") == ["224.0.0.0"]
    assert zone.asked == []
    both = ask(lookups, "www.gstatic.com"), ask(lookups, "www.gstatic.com", "HTTPS")
    assert await asyncio.gather(*both) == [[PUBLIC], []]


async def test_a_page_cannot_make_queries_without_end(gate, monkeypatch):
    monkeypatch.setattr(module, "MAX_QUERIES", 3)
    lookups, zone = through(gate)
    for number in range(5):
        await ask(lookups, f"{number}.test")
    assert len(zone.asked) == 3
    with pytest.raises(LoadFailed, match="over 3 queries"):
        lookups.check()


@given(st.lists(st.tuples(st.integers(1, 30), st.none() | st.integers(0, 10))), st.integers(1, 40))
def test_time_in_dns_counts_each_moment_once(spans, end):
    queries = [Query(None, 1, sent, None if n is None else sent + n) for sent, n in sorted(spans, key=first)]
    waiting = {moment for each in queries for moment in range(each.sent, min(each.answered or end, end))}
    assert time_in_dns(queries, end) == len(waiting)


def first(pair):
    return pair[0]


async def test_the_listener_answers_in_parallel_and_only_on_its_secret_path():
    second_arrived = asyncio.Event()

    async def answer(query):
        if query == b"second":
            second_arrived.set()
        await second_arrived.wait()
        return None if query == b"junk" else query * 5000

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    http, statuses, bodies, ended = h2.connection.H2Connection(), {}, {}, 0
    async with listening(answer) as listener:
        reader, writer = await asyncio.open_connection(ADDRESS, listener.port, ssl=context)
        http.initiate_connection()
        sent = {1: b"first", 3: b"second", 5: b"junk", 7: b"guess"}
        for stream, query in sent.items():
            path = "/dns-query" if query == b"guess" else listener.path
            pseudo = {":method": "POST", ":scheme": "https", ":authority": "a", ":path": path}
            http.send_headers(stream, list(pseudo.items()))
            http.send_data(stream, query, end_stream=True)
        writer.write(http.data_to_send())
        while ended < len(sent):
            for event in http.receive_data(await reader.readexactly(1) + await reader.read(1 << 16)):
                if isinstance(event, h2.events.ResponseReceived):
                    statuses[event.stream_id] = dict(event.headers)[b":status"]
                elif isinstance(event, h2.events.DataReceived):
                    bodies[event.stream_id] = bodies.get(event.stream_id, b"") + event.data
                ended += isinstance(event, h2.events.StreamEnded)
        writer.transport.abort()
    assert statuses == {1: b"200", 3: b"200", 5: b"400", 7: b"404"}
    assert bodies == {1: b"first" * 5000, 3: b"second" * 5000, 5: b""}


async def test_the_browser_gets_no_address_that_it_would_reach_from_another_source(sealed):
    with Gate(allow_reserved=True, source_ip="127.0.0.1") as gate:
        lookups, _ = through(gate, "A 127.9.0.1", "AAAA ::1")
        assert (await ask(lookups), await ask(lookups, kind="AAAA")) == (["127.9.0.1"], [])
        lookups.check()
    with Gate(allow_reserved=True, source_ip="127.7.7.7") as gate:
        lookups, _ = through(gate, "A 127.9.0.1")
        assert await ask(lookups) == []
        with pytest.raises(InputError, match=r"cannot be bound to 127\.7\.7\.7, .* from 127\.0\.0\.1"):
            lookups.check()
