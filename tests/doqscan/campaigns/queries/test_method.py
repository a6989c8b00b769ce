"""What a measurement does on the wire, against the lab's hosts."""

import asyncio
import errno
import time
from collections import Counter
from dataclasses import replace
from ipaddress import ip_address
from itertools import groupby, pairwise

import pytest

from blocklists.gate import Gate
from doqscan.campaigns.queries import method
from doqscan.campaigns.queries.rounds import Measurement
from doqscan.campaigns.queries.settings import MeasureSettings
from doqscan.campaigns.queries.stamps import StampedSocket
from doqscan.campaigns.targets import targets_at
from doqscan.lab.hosts import Fault
from scanner.quic import V2
from tests.doqscan.campaigns.queries.rig import PATIENT, measure
from tests.lab import EVERYTHING, Host, serving
from verifier.clients.amplification import AmplificationWatch
from verifier.clients.link import Link, UdpLink
from verifier.record import PROTOCOLS, Endpoint

FULL = Host("127.53.70.1", protocols=EVERYTHING, zero_rtt=True, new_token=True)
PLAIN = Host("127.53.70.2", protocols=EVERYTHING)
FORGETFUL = Host("127.53.70.3", resumption=False, new_token=True)
OLD = Host("127.53.70.4", protocols=EVERYTHING, tls12=True, versions=(V2,), alpns=("doq-i02",))
MUTE = Host("127.53.70.5", protocols=EVERYTHING, fault=Fault.MUTE)
REFUSING = Host("127.53.70.6", recursive=False)
ALSO_MUTE = replace(MUTE, ip="127.53.70.7")
WARY = Host("127.53.70.8", protocols=EVERYTHING, retry=True)
WARY_ONCE = Host("127.53.70.9", retry_once=True)
STRICT = Host("127.53.70.10", protocols=EVERYTHING, needs_name=True)
NOBODY = "127.53.70.99"
QUIC, ENCRYPTED = {"doq", "doh3"}, {"doq", "doh3", "dot", "doh"}


@pytest.fixture(scope="module", autouse=True)
def hosts(sealed):
    with serving([FULL, PLAIN, FORGETFUL, OLD, MUTE, ALSO_MUTE, REFUSING, WARY, WARY_ONCE, STRICT]):
        yield


def having(samples, fact):
    assert all(sample.rcode == "NOERROR" for sample in samples)
    return {sample.protocol for sample in samples if getattr(sample, fact)}


async def test_the_default_resumes_with_ticket_token_and_early_data():
    samples = await measure(FULL.ip)
    assert sorted(sample.protocol for sample in samples) == sorted(PROTOCOLS)
    assert having(samples, "resumed") == ENCRYPTED
    assert having(samples, "zero_rtt") == having(samples, "token") == QUIC
    assert having(samples, "handshake_ms") == having(samples, "rtt_ms") == set(PROTOCOLS) - {"do53_udp"}


async def test_resumed_and_zero_rtt_say_what_the_server_did():
    assert having(await measure(PLAIN.ip), "zero_rtt") == set()
    [sample] = await measure(FORGETFUL.ip, protocols=["doq"])
    assert (sample.rcode, sample.mode, sample.resumed, sample.token) == ("NOERROR", "resumed", False, False)


async def test_without_early_data_the_total_is_handshake_and_resolve_time():
    samples = await measure(FULL.ip, zero_rtt=False)
    assert (having(samples, "resumed"), having(samples, "zero_rtt")) == (ENCRYPTED, set())
    for sample in samples:
        assert sample.method == "resumed, no 0-RTT"
        assert sample.total_ms == pytest.approx((sample.handshake_ms or 0) + sample.resolve_ms)


async def test_a_cold_connection_takes_over_nothing():
    samples = await measure(FULL.ip, mode="cold", rounds=2)
    assert having(samples, "resumed") == having(samples, "token") == having(samples, "zero_rtt") == set()


async def test_a_sample_says_whether_it_paid_for_a_retry():
    assert having(await measure(WARY.ip, mode="cold"), "retry") == QUIC
    assert having(await measure(PLAIN.ip, mode="cold", protocols=QUIC), "retry") == set()
    reused = await measure(WARY.ip, mode="reused", batch=3, protocols=["doq"])
    assert [sample.retry for sample in reused] == [True, False, False]


async def test_a_retry_that_the_warming_connection_used_up_is_not_claimed():
    [sample] = await measure(WARY_ONCE.ip, mode="cold", protocols=["doq"])
    assert (sample.rcode, sample.retry) == ("NOERROR", False)


async def test_no_acknowledgement_is_held_back_to_watch_the_amplification_limit(monkeypatch):
    monkeypatch.setattr(AmplificationWatch, "hold", property(lambda watch: pytest.fail("it was asked")))
    assert having(await measure(PLAIN.ip, mode="cold", protocols=QUIC), "handshake_ms") == QUIC


@pytest.mark.parametrize(
    ("name", "sni", "rcode"), [("dns.lab.test", "rest.test", "NOERROR"), ("wrong.test", None, None)]
)
async def test_a_target_is_asked_under_its_own_name_and_no_other(name, sni, rcode):
    settings, samples = MeasureSettings(protocols=["doq", "doh"], sni=sni, timeout=PATIENT), []
    endpoint = Endpoint(ip_address(STRICT.ip), 853)
    with Gate(allow_reserved=True) as gate:
        targets = targets_at([endpoint], settings, [(endpoint.ip, name)])
        await Measurement(targets, settings, gate, "here", samples.extend).run()
    assert [sample.rcode for sample in samples] == [rcode] * 2


async def test_only_a_resumed_connection_is_spared_version_negotiation():
    [resumed], [cold] = [await measure(OLD.ip, protocols=["doq"], mode=mode) for mode in ("resumed", "cold")]
    assert {(s.quic_version, s.alpn, s.rcode) for s in (resumed, cold)} == {("v2", "doq-i02", "NOERROR")}
    assert cold.handshake_sent_bytes >= resumed.handshake_sent_bytes + 1200


@pytest.mark.parametrize("protocol", PROTOCOLS)
async def test_a_reused_connection_pays_for_its_set_up_once(protocol):
    names = ["a.example.test", "b.example.test"]
    samples = await measure(PLAIN.ip, protocols=[protocol], mode="reused", batch=10, queries=names)
    assert [(s.position, s.query) for s in samples] == list(enumerate(names * 5, 1))
    assert {s.handshake_ms for s in samples[1:]} == {s.handshake_sent_bytes for s in samples[1:]} == {None}
    spent = (samples[0].handshake_ms or 0) + sum(sample.resolve_ms for sample in samples)
    assert samples[-1].average_ms == pytest.approx(spent / 10, abs=0.002)
    assert samples[0].average_ms == samples[0].total_ms


@pytest.mark.parametrize("options", [{}, {"zero_rtt": False}, {"mode": "reused", "batch": 3}])
async def test_the_four_sizes_add_up_and_each_holds_its_message(options):
    for s in await measure(FULL.ip, **options):
        parts = [s.handshake_sent_bytes, s.handshake_received_bytes, s.query_bytes, s.response_bytes]
        assert sum(filter(None, parts)) == s.bytes
        padded = 128 if s.protocol in ENCRYPTED else 40
        assert s.query_bytes > padded and s.response_bytes > 56, s


@pytest.fixture
def asked(monkeypatch):
    """The names that left over UDP, in order."""
    names, send = [], UdpLink.send
    monkeypatch.setattr(UdpLink, "send", lambda link, data: (names.append(data[12:-15]), send(link, data)))
    return names


async def test_the_same_query_warms_the_cache_first(asked):
    await measure(PLAIN.ip, protocols=["do53_udp"], queries=["a.test"])
    assert asked == [b"\x01a\x04test\x00"] * 2


async def test_no_name_is_asked_twice_when_the_cache_is_to_miss(asked):
    samples = await measure(
        PLAIN.ip, protocols=["do53_udp"], cache_miss="my.test", mode="reused", batch=5, rounds=2
    )
    assert len(set(asked)) == len(asked) == 12
    assert all(s.query.endswith(".my.test") and s.method == "reused, cache miss" for s in samples)


@pytest.mark.long
async def test_failures_and_refusals_are_samples():
    found = {
        (str(sample.ip), sample.failure, sample.stage, sample.rcode)
        for ip, timeout in ((NOBODY, 30), (REFUSING.ip, 30), (MUTE.ip, 1.5))
        for sample in await measure(ip, protocols=["doq"], timeout=timeout)
    }
    assert found == {
        (NOBODY, "refused", "connect", None),
        (REFUSING.ip, None, None, "REFUSED"),
        (MUTE.ip, "timeout", "query", None),
    }


async def test_the_order_is_shuffled_anew_in_each_round_and_follows_the_seed():
    async def order(seed):
        samples = await measure(NOBODY, "127.53.70.98", rounds=3, seed=seed, concurrency=1)
        return [tuple((s.ip, s.protocol) for s in part) for _, part in groupby(samples, lambda s: s.round)]

    first = await order(1)
    assert len(set(first)) == 3 and {len(set(part)) for part in first} == {12}
    assert await order(1) == first != await order(2)


@pytest.mark.long
async def test_a_resolver_has_one_connection_at_a_time_and_concurrency_is_bounded(monkeypatch):
    now, most = Counter(), Counter()
    create, close = Link._create, Link.close

    def opened(link, kind):
        create(link, kind)
        now.update([link._ip, "all"])
        most.update(now - most)

    def closed(link):
        now.subtract([link._ip, "all"])
        close(link)

    monkeypatch.setattr(Link, "_create", opened)
    monkeypatch.setattr(Link, "close", closed)
    await measure(MUTE.ip, ALSO_MUTE.ip, PLAIN.ip, protocols=["doq", "do53_udp"], timeout=0.3, concurrency=2)
    assert most.pop("all") == 2
    assert list(most.values()) == [1, 1, 1]


@pytest.mark.long
async def test_rounds_keep_their_distance():
    samples = await measure(NOBODY, protocols=["do53_udp"], rounds=3, every=0.5)
    assert (samples[2].time - samples[0].time).total_seconds() > 0.7
    assert all(a.round + 1 == b.round for a, b in pairwise(samples))


@pytest.fixture
def stall(monkeypatch):
    """Blocks the event loop for a second each time that a timed connection has sent something."""
    watched_client = method.watched_client

    def stalling(*arguments):
        client, link = watched_client(*arguments)
        about_to_send = link.on_send

        def then_stall():
            about_to_send()
            if len(link.delays) == 1:
                asyncio.get_running_loop().call_soon(time.sleep, 1)

        link.on_send = then_stall
        return client, link

    monkeypatch.setattr(method, "watched_client", stalling)


@pytest.mark.long
async def test_an_answer_that_waits_for_us_keeps_its_time(stall):
    [sample] = await measure(PLAIN.ip, protocols=["do53_udp"])
    assert sample.loop_lag_ms > 900 > sample.total_ms
    assert not sample.disturbed


@pytest.mark.long
async def test_a_handshake_that_waits_for_us_is_disturbed(stall):
    [sample] = await measure(PLAIN.ip, protocols=["dot"])
    assert sample.disturbed and sample.handshake_ms > sample.lag_ms > 900


@pytest.mark.long
async def test_without_the_kernels_stamps_a_late_reading_is_disturbed(stall, monkeypatch):
    monkeypatch.setattr(StampedSocket, "start_stamping", lambda stamped: stamped.setblocking(False))
    [sample] = await measure(PLAIN.ip, protocols=["do53_udp"])
    assert sample.disturbed and sample.total_ms > 900


async def test_our_own_trouble_is_no_sample(monkeypatch, caplog):
    def no_buffers(*_):
        raise OSError(errno.ENOBUFS, "No buffer space available")

    monkeypatch.setattr(StampedSocket, "send", no_buffers)
    assert await measure(PLAIN.ip, protocols=["doq", "dot"]) == []
    assert "2 measurements could not be made from here: No buffer space" in caplog.text


def losing(monkeypatch, is_lost):
    """Sends the timed connections that `is_lost(session)` picks to a closed port."""
    watched_client = method.watched_client

    def astray(protocol, endpoint, gate, session, *rest):
        return watched_client(
            protocol, endpoint._replace(port=9 if is_lost(session) else 853), gate, session, *rest
        )

    monkeypatch.setattr(method, "watched_client", astray)


async def test_a_server_that_fails_its_own_tokens_gets_none(monkeypatch):
    tokens = []
    losing(monkeypatch, lambda session: tokens.append(bool(session.token)) or session.token)
    samples = await measure(FULL.ip, protocols=["doq"], rounds=2)
    assert [(s.rcode, s.resumed, s.token) for s in samples] == [("NOERROR", True, False)] * 2
    assert tokens == [True, False, True, False]


async def test_a_chance_failure_is_not_put_down_to_the_token(monkeypatch):
    fates = iter([True])
    losing(monkeypatch, lambda session: next(fates, False))
    samples = await measure(FULL.ip, protocols=["doq"], rounds=2)
    assert [(s.failure, s.token) for s in samples] == [("refused", True), (None, True)]
