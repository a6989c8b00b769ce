"""The probes and the polite close against Knot DNS, Hickory DNS, dnsdist and Caddy."""

import os
import socket
from contextlib import suppress

import pytest

from scanner.probes.kinds import PROBES
from scanner.quic import parse_long_header
from tests.interop.real_servers import CADDY, HICKORY, KNOT, QUIC_GO_AT_ONCE
from tests.scanner.scans import finish, scan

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
    assert (updates[-1].counters.closes, updates[-1].counters.invalid) == (3, 0)


def probed(server, closes):
    """Sends a probe and so many closes. Returns the sizes of what came back."""
    ids, sizes = (os.urandom(8), os.urandom(8)), []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as client, suppress(TimeoutError):
        client.settimeout(1.5)
        client.sendto(PROBES["initial"].build(*ids, b""), server)
        sizes.append(len(reply := client.recv(2048)))
        for _ in range(closes):
            client.sendto(PROBES["initial"].close(*ids, parse_long_header(reply).source_id), server)
        while len(sizes) < 10:
            sizes.append(len(client.recv(2048)))
    return sizes


@pytest.mark.parametrize("server", [(KNOT, 853), (HICKORY, 8853), (CADDY, 8853), (QUIC_GO_AT_ONCE, 853)])
@pytest.mark.parametrize("closes", [1, 2])
def test_the_reply_is_one_small_packet_and_either_close_will_do(server, closes):
    (size,) = probed(server, closes)
    assert size <= 60 and probed(server, closes) == [size]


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
