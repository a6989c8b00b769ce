"""Delay, loss and bandwidth: as arithmetic, and on real packets."""

import random
import socket
import time

import dns.exception
import dns.message
import dns.query
import pytest

from doqscan.lab.network.link import MAX_QUEUE_SECONDS, NETWORKS, Lane, Link
from tests.lab import DO53, Host, serving

HOST = Host("127.53.200.1", protocols=DO53)
QUERY = dns.message.make_query("example.com", "A")


def lane_with(link, packets):
    lane = Lane(link, random.Random(1))
    for packet in packets:
        lane.enter(packet, now=10.0)
    return lane


def test_each_direction_takes_half_the_round_trip_and_keeps_the_order():
    lane = lane_with(Link(0.1), [b"a", b"b"])
    assert list(lane.arrivals(10.049)) == []
    assert list(lane.arrivals(10.051)) == [b"a", b"b"]
    assert lane.next_arrival is None


def test_a_near_hosts_packet_overtakes_a_far_ones():
    lane = lane_with(Link(0.01, spread=0.19), [])
    lane.enter(b"far", 10.0, round_trip=0.2)
    lane.enter(b"near", 10.0, round_trip=0.02)
    assert [list(lane.arrivals(now)) for now in (10.009, 10.011, 10.099, 10.101)] == [
        [],
        [b"near"],
        [],
        [b"far"],
    ]


def test_each_host_has_its_own_delay_in_the_range(devices):
    link, hosts = Link(0.01, spread=0.4), [Host(f"127.53.200.{n}", protocols=DO53) for n in range(1, 21)]
    delays = {host.ip: link.round_trip_to(host.ip, seed=3) for host in hosts}
    near, far = min(delays, key=delays.get), max(delays, key=delays.get)
    assert 0.01 <= delays[near] < 0.06 and 0.36 < delays[far] <= 0.41
    with serving(hosts, link, seed=3):
        assert dns.query.udp(QUERY, far, timeout=10).time >= delays[far]
        assert (
            delays[near] <= min(dns.query.udp(QUERY, near, timeout=10).time for _ in range(3)) < delays[far]
        )


def test_the_share_of_lost_packets_is_the_one_asked_for():
    assert len(list(lane_with(Link(loss=0.02), [b""] * 20_000).arrivals(10))) == pytest.approx(19_600, abs=80)


def test_a_slow_link_spaces_packets_and_drops_what_it_cannot_queue():
    lane = lane_with(Link(bandwidth=NETWORKS["3g"].bandwidth), [bytes(1250)] * 1000)
    assert len(list(lane.arrivals(11.005))) == 100
    assert len(list(lane.arrivals(99))) == pytest.approx(100 * MAX_QUEUE_SECONDS - 100, abs=1)


def test_the_delay_applies_to_tcps_handshake(devices):
    with serving([HOST], Link(0.2)):
        start = time.monotonic()
        with socket.create_connection((HOST.ip, 53), timeout=10):
            assert time.monotonic() - start >= 0.2
        assert dns.query.udp(QUERY, HOST.ip, timeout=10).time >= 0.2


def test_a_closed_port_is_refused_every_time_across_the_link(devices):
    with serving([HOST], Link(0.001)), socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(10)
        client.connect((HOST.ip, 784))
        for _ in range(3):
            client.send(b"anyone?")
            with pytest.raises(ConnectionRefusedError):
                client.recv(100)


def test_the_loss_applies_to_tcps_handshake(devices):
    with serving([HOST], Link(loss=1)):
        with pytest.raises(TimeoutError):
            socket.create_connection((HOST.ip, 53), timeout=0.3)
        with pytest.raises(dns.exception.Timeout):
            dns.query.udp(QUERY, HOST.ip, timeout=0.3)


def test_the_link_is_gone_when_its_hosts_are(devices):
    before = socket.if_nameindex()
    with serving([HOST], Link(loss=1)):
        assert socket.if_nameindex() != before
    assert socket.if_nameindex() == before
    with serving([HOST]):
        assert dns.query.udp(QUERY, HOST.ip, timeout=10).answer
