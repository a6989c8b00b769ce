"""Measurements on a delayed path, against a capture, and against real servers."""

import asyncio
import signal
import statistics
import subprocess
import time
from collections import defaultdict
from contextlib import contextmanager
from itertools import accumulate, chain

import pytest
from scapy.layers.inet import IP
from scapy.utils import rdpcap

from tests.doqscan.campaigns.queries.rig import measure, printed
from tests.interop.real_servers import DNSDIST, HICKORY, KNOT, ZONE
from tests.lab import EVERYTHING, Certificate, Host, Link, serving
from verifier.record import PROTOCOLS

pytestmark = pytest.mark.interop

ROUND_TRIP = 250  # ms: so long that a busy machine adds no half of it
FULL = Host("127.53.74.1", protocols=EVERYTHING, zero_rtt=True)
TLS12 = Host("127.53.74.2", protocols=EVERYTHING, tls12=True)
LARGE = Host("127.53.74.3", certificate=Certificate(large=True))
RETRY = Host("127.53.74.4", retry=True, new_token=True)


@pytest.fixture(scope="class")
def delayed(module_devices):
    with serving([FULL, TLS12, LARGE, RETRY], Link(round_trip=ROUND_TRIP / 1000)):
        yield


async def round_trips(host, protocols=PROTOCOLS, **options):
    """For each protocol, the median of the handshake and of the total."""
    found = defaultdict(list)
    side_by_side = (measure(host.ip, rounds=3, protocols=[each], **options) for each in protocols)
    for sample in chain(*await asyncio.gather(*side_by_side)):
        found[sample.protocol].append((sample.handshake_ms or 0, sample.total_ms))
    return {
        protocol: tuple(round(statistics.median(times) / ROUND_TRIP) for times in zip(*pairs, strict=True))
        for protocol, pairs in found.items()
    }


@contextmanager
def capturing(path):
    command = ["tcpdump", "-i", "lab0", "-Z", "root", "--immediate-mode", "-w", path, "ip"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as tcpdump:
        try:
            while b"listening on" not in (line := tcpdump.stderr.readline()):
                assert line, "tcpdump did not start"
            yield
            time.sleep(0.5)
        finally:
            tcpdump.send_signal(signal.SIGINT)


def captured(packets, sample):
    """The timed connection's packets each way, as (ms since its start, IP payload bytes)."""
    start, server = sample.time.timestamp(), (str(sample.ip), sample.port)
    transport = 17 if sample.protocol in ("doq", "doh3", "do53_udp") else 6
    flows = {}
    for packet in (packet[IP] for packet in packets if packet[IP].proto == transport):
        ends = (packet.src, packet.sport), (packet.dst, packet.dport)
        if server in ends:
            towards = ends[1] == server
            ways = flows.setdefault(ends[not towards], ([], []))
            ways[not towards].append((1000 * (float(packet.time) - start), packet.len - 4 * packet.ihl))
    _warming, timed = flows.values()
    return timed


def bytes_until(packets, ms):
    return sum(size for moment, size in packets if moment < ms)


@pytest.mark.usefixtures("delayed")
class TestOnADelayedPath:
    async def test_without_early_data_doq_saves_one_round_trip_of_three(self):
        assert await round_trips(FULL, zero_rtt=False) == {
            "do53_udp": (0, 1),
            "do53_tcp": (1, 2),
            "doq": (1, 2),
            "doh3": (1, 2),
            "dot": (2, 3),
            "doh": (2, 3),
        }

    async def test_a_tls_1_2_handshake_takes_three_round_trips(self):
        assert await round_trips(TLS12, protocols=["dot", "doh"]) == {"dot": (3, 4), "doh": (3, 4)}

    async def test_with_early_data_the_answer_takes_one_round_trip(self):
        assert await round_trips(FULL, protocols=["doq", "doh3"]) == {"doq": (1, 1), "doh3": (1, 1)}

    @pytest.mark.parametrize("host", [LARGE, RETRY], ids=["large certificate", "retry"])
    async def test_only_a_cold_handshake_pays_for_address_validation(self, host):
        assert await round_trips(host, protocols=["doq"], mode="cold") == {"doq": (2, 3)}
        assert await round_trips(host, protocols=["doq"]) == {"doq": (1, 2)}

    @pytest.mark.parametrize("options", [{"zero_rtt": False}, {"mode": "cold"}, {}], ids=str)
    async def test_sizes_and_times_are_those_of_a_capture(self, tmp_path, options):
        time.sleep(1)  # until the last test's connections have closed
        with capturing(tmp_path / "capture"):
            samples = await measure(FULL.ip, **options)
        packets = rdpcap(str(tmp_path / "capture"))
        assert len(samples) == len(PROTOCOLS)
        for sample in samples:
            sent, received = captured(packets, sample)
            ours = [0, *accumulate(size for _, size in sent)]
            hello, welcome = sample.handshake_sent_bytes or 0, sample.handshake_received_bytes or 0
            theirs = [0, *accumulate(size for _, size in received)]
            answered = received[theirs.index(welcome + sample.response_bytes) - 1][0]
            assert round(answered / ROUND_TRIP) == round(sample.total_ms / ROUND_TRIP)
            # Nothing of ours is missing, and nothing of the close is counted but an acknowledgement.
            assert hello + sample.query_bytes in ours
            assert bytes_until(sent, answered) <= hello + sample.query_bytes < ours[-1] + (not hello)
            if not sample.zero_rtt:
                after_handshake = (sample.handshake_ms or 0) + ROUND_TRIP / 2
                assert welcome == bytes_until(received, after_handshake)
                assert bytes_until(sent, after_handshake - ROUND_TRIP) <= hello < bytes_until(sent, answered)
                assert hello in ours


def test_sessions_with_knot_are_really_resumed(real_servers, doqscan):
    def samples(*more):
        flags = ["--allow-reserved", "--query", ZONE, "--protocols", "doq,dot", "--timeout", 2, "--rounds", 3]
        return printed(doqscan("measure", KNOT, *flags, *more, "--format", "jsonl"))

    resumed, cold = samples(), samples("--mode", "cold")
    assert {(s["protocol"], s["rcode"], s["resumed"], s["zero_rtt"]) for s in resumed} == {
        ("doq", "NOERROR", True, True),
        ("dot", "NOERROR", True, False),
    }
    assert {(s["rcode"], s["resumed"]) for s in cold} == {("NOERROR", False)}
    # Apart from our own flag: the server has left out its certificate.
    most, least = (
        [s["handshake_received_bytes"] for s in part if s["protocol"] == "dot"] for part in (resumed, cold)
    )
    assert max(most) + 300 < min(least)


@pytest.mark.parametrize("mode", ["resumed", "cold", "reused"])
def test_every_protocol_of_the_real_servers_is_measured(real_servers, doqscan, mode):
    flags = ["--allow-reserved", "--query", ZONE, "--timeout", 2, "--mode", mode, "--format", "jsonl"]
    samples = printed(
        doqscan("measure", KNOT, HICKORY, DNSDIST, *flags, "--batch", 50)
    )  # Hickory's DoQ takes 99
    last = 50 if mode == "reused" else 1
    plain = {"do53_udp", "do53_tcp", "dot"}
    served = {KNOT: {*plain, "doq"}, HICKORY: {*plain, "doq", "doh"}, DNSDIST: {*plain, "doh"}}
    assert {
        (s["ip"], s["protocol"]) for s in samples if s["rcode"] == "NOERROR" and s["position"] == last
    } == {(ip, protocol) for ip, protocols in served.items() for protocol in protocols}
