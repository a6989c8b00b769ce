"""Measurements through the lab's proxies: the round trips that are counted, and what is left of the times."""

from dataclasses import replace

import pytest

from doqscan.lab.hosts import Fault, Web
from doqscan.lab.proxies import HTTP, PROXIES, SOCKS5, TIMED, Proxy
from scanner.quic import V2
from tests.doqscan.campaigns.queries.proxies.rig import measure
from tests.doqscan.campaigns.queries.rig import measure as measure_directly
from tests.lab import EVERYTHING, Certificate, Host, Link, serving

LEG, BEYOND = 60, 10  # ms
FULL = Host("127.53.73.1", protocols=EVERYTHING, zero_rtt=True, new_token=True)
OLD = Host("127.53.73.2", protocols=EVERYTHING, tls12=True, versions=(V2,))
WARY = Host("127.53.73.3", retry=True, zero_rtt=True)
LARGE = Host("127.53.73.4", certificate=Certificate(large=True))
MUTE = Host("127.53.73.5", protocols=EVERYTHING, fault=Fault.MUTE)
RUDE = Host("127.53.73.6", protocols=EVERYTHING, alpns=("other",), web=Web.REDIRECT)
NOBODY = "127.53.73.99"
LOCKED = [
    Proxy(kind, f"127.59.0.{n}", 1080, ("us er", "p@ss:/#")) for n, kind in ((4, "http"), (5, "socks5"))
]
TCP_ONLY = replace(SOCKS5, ip="127.59.0.6", udp=False)
OVER_TCP = {"do53_tcp", "dot", "doh"}


@pytest.fixture(scope="module", autouse=True)
def lab(module_devices):
    with (
        serving([FULL, OLD, WARY, LARGE, MUTE, RUDE], Link(BEYOND / 1000)),
        serving([], Link(LEG / 1000), proxies=[*PROXIES, *LOCKED, TCP_ONLY]),
    ):
        yield


async def trips(url, host, **options):
    samples, troubles = await measure(url, host.ip, **options)
    assert troubles == {} and {sample.rcode for sample in samples} == {"NOERROR"}
    for s in samples:
        expected = s.raw_total_ms - s.round_trips * s.leg_ms - (s.proxy_ms or 0)
        assert s.total_ms == pytest.approx(expected, abs=0.01)
    return {sample.protocol: sample.round_trips for sample in samples}


async def test_socks5_carries_all_six_protocols_and_early_data_takes_one_round_trip():
    expected = {"do53_udp": 1, "doq": 1, "doh3": 1, "do53_tcp": 2, "dot": 3, "doh": 3}
    assert await trips(SOCKS5.url, FULL) == expected


@pytest.mark.parametrize(
    ("proxy", "host", "options", "expected"),
    [
        (HTTP, FULL, {}, {"do53_tcp": 2, "dot": 3, "doh": 3}),
        (HTTP, OLD, {"protocols": ["dot"]}, {"dot": 4}),
        (SOCKS5, FULL, {"protocols": ["doq"], "zero_rtt": False}, {"doq": 2}),
        (SOCKS5, OLD, {"protocols": ["doq"], "mode": "cold"}, {"doq": 3}),
        (SOCKS5, WARY, {"protocols": ["doq"], "mode": "cold"}, {"doq": 3}),
        (SOCKS5, WARY, {"protocols": ["doq"]}, {"doq": 2}),
        (SOCKS5, LARGE, {"protocols": ["doq"], "mode": "cold"}, {"doq": 3}),
    ],
    ids=["tls13", "tls12", "no-0rtt", "version-negotiation", "retry", "retry-0rtt", "amplification"],
)
async def test_the_round_trips_are_those_that_happened(proxy, host, options, expected):
    assert await trips(proxy.url, host, **options) == expected


@pytest.mark.parametrize(("proxy", "leg", "source"), [(HTTP, LEG, "tcp"), (TIMED, LEG + 20, "headers")])
async def test_the_leg_is_from_the_headers_where_there_are_some(proxy, leg, source):
    samples, _ = await measure(proxy.url, FULL.ip, protocols=["do53_tcp"], rounds=3)
    assert {(s.leg_source, s.vantage, s.method) for s in samples} == {
        (source, proxy.url, "resumed, via proxy")
    }
    # Load only ever adds to a time, so these bounds hold on a busy machine too.
    beyond_the_leg = max(s.open_ms - (s.proxy_ms or 0) - s.leg_ms for s in samples)
    assert min(s.leg_ms for s in samples) > leg - 2 and beyond_the_leg > BEYOND - 2
    assert all((s.proxy_ms or 0) >= 40 if proxy is TIMED else s.proxy_ms is None for s in samples)


async def test_a_reused_connection_takes_out_one_leg_for_each_further_query():
    samples, _ = await measure(SOCKS5.url, FULL.ip, protocols=["dot"], mode="reused", batch=3)
    assert [(s.round_trips, s.open_ms is None) for s in samples] == [(3, False), (1, True), (1, True)]
    assert [s.resolve_ms for s in samples] == pytest.approx(
        [s.raw_resolve_ms - s.leg_ms for s in samples], abs=0.002
    )


async def test_sizes_are_those_of_a_direct_measurement_over_udp_and_unknown_over_tcp():
    protocols = ["do53_udp", "do53_tcp"]
    [direct] = await measure_directly(FULL.ip, protocols=["do53_udp"])
    samples, _ = await measure(SOCKS5.url, FULL.ip, protocols=protocols)
    assert {s.protocol: (s.bytes, s.query_bytes, s.response_bytes) for s in samples} == {
        "do53_udp": (direct.bytes, direct.query_bytes, direct.response_bytes),
        "do53_tcp": (None, None, None),
    }


async def test_the_exits_resolver_is_timed_only_with_cache_miss_and_headers():
    found = {}
    for proxy, zone in ((TIMED, "my.test"), (TIMED, None), (HTTP, "my.test")):
        [sample], _ = await measure(proxy.url, FULL.ip, protocols=["do53_tcp"], cache_miss=zone)
        found[proxy, zone] = sample.exit_dns_ms
    assert found.pop((TIMED, "my.test")) >= 25
    assert set(found.values()) == {None}


@pytest.mark.parametrize("proxy", LOCKED, ids=["http", "socks5"])
async def test_a_password_opens_the_proxy_and_a_wrong_one_leaves_no_sample(proxy):
    async def with_login(login, **options):
        return await measure(f"{proxy.scheme}://{login}{proxy.ip}:1080", FULL.ip, **options)

    [sample], troubles = await with_login("us%20er:p@ss:/#@", protocols=["do53_tcp"])
    assert (sample.rcode, sample.vantage, troubles) == ("NOERROR", f"{proxy.scheme}://{proxy.ip}:1080", {})
    assert await with_login("us%20er:no@", protocols=OVER_TCP) == ([], {"the proxy rejects the password": 3})
    samples, [trouble] = await with_login("", protocols=["dot"])
    assert samples == [] and trouble.startswith("the proxy wants a user and password")


async def test_a_socks_proxy_without_udp_still_carries_tcp():
    samples, troubles = await measure(TCP_ONLY.url, FULL.ip, protocols=["doq", "doh3", "do53_tcp"])
    assert [sample.protocol for sample in samples] == ["do53_tcp"]
    assert troubles == {"the proxy does not carry UDP (command not supported)": 2}


async def test_only_a_failure_that_the_resolver_itself_declares_is_a_sample():
    samples, troubles = await measure(SOCKS5.url, RUDE.ip, protocols=["doq", "doh"])
    assert {(s.protocol, s.failure) for s in samples} == {("doq", "no_common_alpn"), ("doh", "http_error")}
    assert troubles == {}
    assert await measure(SOCKS5.url, NOBODY, protocols=["dot"]) == (
        [],
        {"the proxy opened no tunnel (connection refused)": 1},
    )
    samples, troubles = await measure(SOCKS5.url, MUTE.ip, protocols=["do53_udp"], timeout=0.6)
    assert samples == [] and sum(troubles.values()) == 1


async def test_each_proxy_is_a_vantage_point_with_the_protocols_that_it_can_carry():
    samples, _ = await measure([HTTP.url, SOCKS5.url], FULL.ip, protocols=["do53_udp", "do53_tcp"])
    assert sorted((s.vantage, s.protocol) for s in samples) == [
        (HTTP.url, "do53_tcp"),
        (SOCKS5.url, "do53_tcp"),
        (SOCKS5.url, "do53_udp"),
    ]
