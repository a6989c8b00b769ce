"""The formula, the headers and SOCKS5's datagrams, on made-up numbers."""

from dataclasses import replace
from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from doqscan.campaigns.queries.proxies import socks
from doqscan.campaigns.queries.proxies.connect import read_timeline
from doqscan.campaigns.queries.proxies.estimates import Detour, at_the_exit, longest_chain
from tests.doqscan.campaigns.queries.rig import sample
from verifier.record import Endpoint

STEADY = Detour(leg=100, earlier_leg=100, handshake_trips=1)
TARGET = Endpoint(ip_address("127.0.0.1"), 853)


def raw(handshake, resolve, total, **more):
    return sample(total=total, handshake_ms=handshake, resolve_ms=resolve, **more)


def times(each):
    return each.handshake_ms, each.resolve_ms, each.total_ms, each.round_trips


def test_a_first_doh_query_takes_what_the_paper_says():
    opening, exchange, dns, connect, own = 580, 760, 12, 280, 188
    leg = opening - dns - connect - own
    detour = Detour(leg=leg, earlier_leg=leg, opening=opening, own=own, handshake_trips=2)
    [found] = at_the_exit([raw(opening + 380, 380, opening + exchange)], detour)
    assert times(found) == (572, 280, dns + connect + exchange - 2 * leg, 3)
    assert (found.raw_handshake_ms, found.raw_resolve_ms, found.raw_total_ms) == (960, 380, 1340)
    assert (found.leg_ms, found.open_ms, found.proxy_ms, found.bytes) == (100, 580, 188, None)


@pytest.mark.parametrize(
    ("taken", "held_back", "total", "expected"),
    [
        (True, False, 130, (30, 30, 30, 1)),
        (True, True, 260, (30, 60, 60, 2)),
        (False, False, 260, (30, 60, 60, 2)),
    ],
)
def test_early_data_costs_a_further_round_trip_if_held_back_or_refused(taken, held_back, total, expected):
    [found] = at_the_exit([raw(130, total, total, zero_rtt=taken)], replace(STEADY, held_back=held_back))
    assert times(found) == expected


@pytest.mark.parametrize(
    ("resolve", "leg", "earlier", "disturbed"),
    [
        (130, 100, 110, False),
        (130, 100, 111, True),
        (99, 100, 100, True),
        (30, 1, 6, False),
        (30, -1, -1, True),
    ],
)
def test_a_negative_estimate_or_an_unsteady_leg_is_disturbed(resolve, leg, earlier, disturbed):
    [found] = at_the_exit([raw(130, resolve, 130 + resolve)], replace(STEADY, leg=leg, earlier_leg=earlier))
    assert (found.disturbed, found.resolve_ms) == (disturbed, resolve - leg)


def test_the_cost_per_query_is_of_the_estimates_and_needs_a_steady_leg():
    reused = {"mode": "reused", "average_ms": 999}
    samples = [raw(130, 130, 260, **reused), raw(None, 120, 120, position=2, **reused)]
    assert [each.average_ms for each in at_the_exit(samples, STEADY)] == [60, 40]
    assert [each.average_ms for each in at_the_exit(samples, replace(STEADY, earlier_leg=50))] == [None, None]


@pytest.mark.parametrize(
    ("departures", "arrivals", "expected"),
    [
        ([0], [130], 1),
        ([0, 131], [130, 132, 150], 1),  # an acknowledgement crosses the rest of the flight
        ([0, 500], [630], 1),  # the first datagram was lost
        ([0, 131], [130, 261], 2),
        ([0, 131, 262, 263], [130, 261, 264, 393], 3),
        ([0], [], 0),
    ],
)
def test_only_datagrams_that_could_be_replies_make_a_chain(departures, arrivals, expected):
    assert longest_chain(departures, arrivals, leg=100) == expected


def test_the_proxys_own_time_leaves_out_its_wait_for_the_exit():
    headers = [
        (b"x-luminati-timeline", b"z8287-init:1,auth:83, dns_resolve:2,p2p_init:105,p2p_conn:700"),
        (b"x-luminati-tun-timeline", b"init:4,dns:12,connect:280.5"),
        (b"server", b"a:b"),
    ]
    assert read_timeline(headers) == pytest.approx((0.195, 0.012, 0.2805))
    assert read_timeline(headers[2:]) == (0, None, None)


@given(st.ip_addresses().filter(lambda ip: not getattr(ip, "ipv4_mapped", None)), st.binary(max_size=40))
def test_only_a_whole_datagram_from_the_target_is_unwrapped(ip, data):
    target = Endpoint(ip, 853)
    packet = socks.wrap(target, data)
    assert socks.unwrap(target, packet) == data
    assert socks.unwrap(target._replace(port=53), packet) is None
    assert socks.unwrap(target, b"\0\0\1" + packet[3:]) is None


@given(st.sampled_from([b"", b"\0\0\0", b"\0\0\0\1", b"\0\0\0\3", b"\0\0\0\4"]), st.binary(max_size=30))
def test_noise_from_a_relay_is_dropped(start, rest):
    assert socks.unwrap(TARGET, start + rest) is None
