"""The probes and the polite close against Knot DNS, Hickory DNS, dnsdist and Caddy."""

import os
import socket
import time

import pytest

from blocklists.gate import Gate
from scanner.probes.kinds import PROBES
from scanner.quic import parse_long_header
from scanner.scan import Scan
from tests.interop.real_servers import CADDY, HICKORY, KNOT, QUIC_GO
from tests.scanner.scans import finish, scan, settings

pytestmark = [pytest.mark.interop, pytest.mark.usefixtures("real_servers")]


@pytest.mark.parametrize("contact", [None, "https://scan.example.org/"])
async def test_each_probe_finds_the_servers_that_the_manual_says(contact):
    one = scan("127.0.1.0/24", ports=(784, 853, 8853), probes=tuple(PROBES), contact=contact, cooldown=1.5)
    updates = await finish(one)
    responders = {(str(r.ip), r.port, r.probe): r for update in updates for r in update.responders}
    assert {key: responder.reply for key, responder in responders.items()} == {
        (KNOT, 853, "initial"): "initial",
        (HICKORY, 8853, "initial"): "initial",
        (HICKORY, 8853, "reserved"): "version_negotiation",
        (CADDY, 8853, "initial"): "initial",
        (CADDY, 8853, "reserved"): "version_negotiation",
    }
    assert set(responders[HICKORY, 8853, "reserved"].versions) == {
        "v1",
        *(f"draft-{n}" for n in range(29, 35)),
    }
    closed = {key: responder.close_code for key, responder in responders.items() if responder.close_code}
    assert closed == {(CADDY, 8853, "initial"): 0x178}
    assert (updates[-1].counters.closes, updates[-1].counters.invalid) == (2, 0)


async def test_quic_go_takes_our_answer_to_its_retry_and_our_close():
    chosen = settings(QUIC_GO, cooldown=2)
    updates = await finish(Scan(chosen, Gate(True, contact="https://scan.example.org/"), answer_retry=True))
    (responder,) = [each for update in updates for each in update.responders]
    assert (responder.reply, responder.after_retry, responder.close_code) == ("retry", "initial", None)
    counters = updates[-1].counters
    assert (counters.closes, counters.invalid) == (1, 0)
    assert counters.replies <= 3  # the Retry and one flight, which it would repeat without the close


def bytes_repeated(server, close):
    """Opens a handshake, perhaps closes it, and counts the bytes that the server goes on to repeat."""
    ids = os.urandom(8), os.urandom(8)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as client:
        client.settimeout(5)
        client.sendto(PROBES["initial"].build(*ids, b""), server)
        server_id = parse_long_header(client.recv(2048)).source_id
        if close:
            client.sendto(PROBES["initial"].close(*ids, server_id), server)
        time.sleep(0.3)
        _drain(client)
        time.sleep(2)
        return _drain(client)


def _drain(client):
    client.setblocking(False)
    total = 0
    try:
        while True:
            total += len(client.recv(2048))
    except BlockingIOError:
        return total


@pytest.mark.parametrize("server", [(KNOT, 853), (HICKORY, 8853)])
def test_the_close_ends_the_servers_retransmissions(server):
    assert bytes_repeated(server, close=False) > 0  # first, so that it has timed out before the next test
    assert bytes_repeated(server, close=True) == 0


async def test_hickory_answers_the_next_client_at_once_after_a_scan(doqscan):
    await finish(scan(HICKORY, ports=(8853,), repeat=3, cooldown=0.3))
    verify = (
        "verify",
        f"{HICKORY}:8853",
        "--allow-reserved",
        "--protocols",
        "doq",
        "--query",
        "example.test",
    )
    assert '"status": "answered"' in doqscan(*verify, "--timeout", 1, "--format", "jsonl").stdout
