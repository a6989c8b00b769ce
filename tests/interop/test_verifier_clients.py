"""The clients' round trips on a delayed path, and their byte counts against a capture."""

import socket
import ssl
import time
from contextlib import suppress
from dataclasses import replace
from ipaddress import ip_address

import pytest
from aioquic.tls import Epoch

from blocklists.gate import Gate
from tests.interop.real_servers import KNOT, ZONE
from tests.lab import EVERYTHING, Host, Link, serving
from tests.verifier.clients.test_clients import visit
from verifier.clients import CLIENTS, Session
from verifier.record import Endpoint

pytestmark = pytest.mark.interop

HOST = Host("127.53.5.1", protocols=EVERYTHING, zero_rtt=True)
ROUND_TRIP = 0.25
SYN = 2
ETH_P_IP = 0x0800


@pytest.fixture
def gate(sealed):
    with Gate(allow_reserved=True) as gate:
        yield gate


async def test_handshakes_take_the_fewest_round_trips(gate, devices):
    def trips(client, moment):
        return int((moment.time - client.started) / ROUND_TRIP)

    found = {}
    with serving([HOST], Link(round_trip=ROUND_TRIP)):
        for protocol in ("do53_tcp", "dot", "doh", "doq", "doh3"):
            first, _ = await visit(gate, protocol, HOST)
            client, (exchange,) = await visit(gate, protocol, HOST, first.session)
            found[protocol] = trips(client, client.established), trips(client, exchange.answered)
            assert int(client.rtt / ROUND_TRIP) == 1
            if protocol in ("doq", "doh3"):
                client, (exchange,) = await visit(gate, protocol, HOST, client.session, zero_rtt=True)
                assert trips(client, exchange.answered) == 1
        client, _ = await visit(gate, "dot", HOST, Session(max_tls=ssl.TLSVersion.TLSv1_2))
    assert found == {"do53_tcp": (1, 2), "dot": (2, 3), "doh": (2, 3), "doq": (1, 2), "doh3": (1, 2)}
    assert trips(client, client.established) == 3


@pytest.mark.parametrize("protocol", CLIENTS)
async def test_the_byte_counts_are_those_of_a_capture(gate, protocol, monkeypatch):
    # An address of its own, which the last test's closing connections do not have.
    host = replace(HOST, ip=f"127.53.6.{list(CLIENTS).index(protocol) + 1}")
    sent = received = 0
    final, ends = [], []

    # On a busy machine TCP probes for a loss that was none. The counts leave out what that adds:
    # SACK blocks, and data that arrives twice.
    def counted(packet):
        has_options = packet[9] == socket.IPPROTO_TCP and not packet[33] & SYN
        return len(packet) - 20 - (max(4 * (packet[32] >> 4) - 32, 0) if has_options else 0)

    def repeated(packet):
        if packet[9] != socket.IPPROTO_TCP:
            return 0
        start, size = int.from_bytes(packet[24:28]), len(packet) - 20 - 4 * (packet[32] >> 4)
        twice = size if start + size in ends else 0
        ends.extend([start + size] if size else [])
        return twice

    def close(client):
        # Everything has arrived and been read by now, and nothing of the close has left.
        nonlocal sent, received
        time.sleep(0.3)
        while getattr(client.link, "sent", None) and client.link.receive():
            pass
        final.append(client.link.moment(0))
        with suppress(BlockingIOError):
            while packet := capture.recv(70_000):
                if packet[16:20] == socket.inet_aton(host.ip):
                    sent += counted(packet)
                elif packet[12:16] == socket.inet_aton(host.ip):
                    received += counted(packet) - repeated(packet)
        client.link.close()

    monkeypatch.setattr(CLIENTS[protocol], "close", close)
    with serving([host]), socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as capture:
        capture.bind(("lo", ETH_P_IP))
        capture.setblocking(False)
        await visit(gate, protocol, host, queries=3)
    assert final[0][1:] == (sent, received)


async def test_knot_goes_on_acknowledging_while_it_has_a_second_connection(real_servers, gate):
    """Some 50 unacknowledged queries fill the congestion window, and then each waits for a timer."""
    endpoint, most = Endpoint(ip_address(KNOT), 853), 0
    with CLIENTS["doq"](endpoint, gate) as first, CLIENTS["doq"](endpoint, gate) as second:
        await first.connect()
        await second.connect()
        for client in (first, second) * 100:
            await client.query(ZONE)
            most = max(most, client.engine._spaces[Epoch.ONE_RTT].ack_eliciting_in_flight)
            time.sleep(0.001)
    assert most <= 16
