"""Whole scouted scans over loopback, against the kernel's TCP and the lab."""

import json
import socket
import time
from collections import Counter
from dataclasses import replace

import pytest
from scapy.layers.inet import TCP, UDP
from scapy.utils import rdpcap

from blocklists.gate import Gate
from blocklists.sets import AddressSet
from blocklists.sources import union
from doqscan.lab.block import Answer, Block
from scanner.errors import ScanError
from scanner.network import sockets
from scanner.scan import Scan
from tests.commands import started
from tests.lab import DOX, Host, Link, serving
from tests.scanner.hosts import answering, silent
from tests.scanner.scans import finish, found, ips, scan
from tests.scanner.tcp import accepting, half_open, segments_to
from tests.waiting import eventually

pytestmark = pytest.mark.usefixtures("sealed")


def scout(*targets, **more):
    return scan(*targets, scout=True, **more)


def covered(updates):
    """Each address as often as it was reported."""
    return sorted(str(address) for update in updates for address in update.covered.addresses())


@pytest.mark.long
async def test_only_addresses_that_accept_are_probed_and_none_is_left_half_open(tmp_path):
    accept, pcap = ["127.1.0.3", "127.1.0.9", "::1"], str(tmp_path / "replies")
    one = scout(
        "127.1.0.0/28", "::1", ports=(784, 853), probes=("zero", "initial"), scout_port=8530, pcap=pcap
    )
    with accepting(*accept, port=8530), answering(ports=(784, 853)) as hosts, segments_to(8530) as segments:
        updates = await finish(one)
        assert half_open() == 0
    expected = [(ip, port, kind) for ip in accept for port in (784, 853) for kind in ("initial", "zero")]
    assert found(updates) == expected
    assert sorted(hosts.endpoints()) == [(ip, port) for ip, port, _ in expected]
    assert sorted(segments) == sorted(
        [(ip, "S") for ip in ips("127.1.0.0/28")] + [(ip, "R") for ip in accept[:2]]
    )
    counters = updates[-1].counters
    assert (counters.sent, counters.accepted, counters.replies, counters.closes) == (17 + 12, 3, 3 + 12, 3)
    assert (covered(updates), updates[-1].done) == (accept, True)
    packets = rdpcap(pcap)
    assert sorted(one.src for one in packets if TCP in one and one[TCP].flags == "SA") == accept
    assert sum(UDP in one for one in packets) == 12


@pytest.mark.long
async def test_shards_with_several_senders_and_repeats_cover_each_address_once():
    updates = []
    with accepting("0.0.0.0"), answering(silent) as hosts:
        for shard, senders in enumerate((1, 3)):
            more = {"shards": 2, "shard": shard, "seed": 5, "senders": senders, "repeat": 2, "rate": 4000}
            updates += await finish(scout("127.1.0.0/23", **more))
            assert updates[-1].counters.accepted == 256
        assert half_open() == 0
    assert covered(updates) == ips("127.1.0.0/23")
    assert Counter(ip for ip, _ in hosts.endpoints()) == dict.fromkeys(ips("127.1.0.0/23"), 2)


@pytest.mark.long
async def test_the_stages_overlap_under_one_bandwidth():
    """A QUIC probe takes the time of 15 SYNs, and the 128 pairs take 2 s."""
    bandwidth = 128 * (84 + 1266) * 8 / 2
    with accepting("0.0.0.0"), answering(silent) as hosts:
        updates = await finish(scout("127.1.0.0/25", rate=None, bandwidth=bandwidth))
    assert hosts.arrivals[-1].time - hosts.arrivals[0].time > 1.5
    assert len(hosts.arrivals) == updates[-1].counters.accepted == 128


@pytest.mark.long
async def test_quic_probes_leave_long_before_the_sweep_ends():
    one = scout("127.1.0.0/16", rate=200)
    with accepting("0.0.0.0"), answering():
        updates = await finish(one, lambda update: update.responders and one.stop())
    assert (updates[-1].progress < 0.1, updates[-1].done) == (True, False)


@pytest.mark.long
async def test_a_resume_from_any_update_counts_covers_and_reports_each_address_once():
    """Going on from an update in the middle is what follows kill -9."""
    first = scout("127.1.0.0/24", ports=(784, 853), rate=250, cooldown=1)
    with accepting("0.0.0.0"), answering(ports=(784, 853), delay=0.2):
        before = await finish(first, lambda update: update.covered and first.stop())
        before = before[: next(place for place, update in enumerate(before) if update.covered) + 1]
        position = json.loads(json.dumps(before[-1].position))
        assert len(position["accepted"]) == before[-1].counters.accepted - len(covered(before)) > 0
        after = await finish(Scan(replace(first.settings, rate=1000, senders=2), Gate(True), position))
    assert covered(before + after) == ips("127.1.0.0/24")
    assert found(before + after) == [
        (ip, port, "initial") for ip in ips("127.1.0.0/24") for port in (784, 853)
    ]
    assert (after[-1].counters.accepted, after[-1].counters.responders, after[-1].done) == (256, 512, True)


@pytest.mark.long
async def test_an_address_is_covered_only_a_cooldown_after_its_last_probe():
    seen = {}
    with accepting("0.0.0.0"), answering(silent) as hosts:
        note = lambda update: seen.update(dict.fromkeys(covered([update]), time.monotonic()))  # noqa: E731
        await finish(scout("127.1.0.0/26", rate=100, cooldown=1.5), note)
    assert sorted(seen) == ips("127.1.0.0/26")
    assert min(seen[arrival.ip] - arrival.time for arrival in hosts.arrivals) > 1


def _refuse_tcp_filters(opened, real=sockets.pass_nothing):
    if opened.type == socket.SOCK_STREAM:
        raise PermissionError
    real(opened)


@pytest.mark.usefixtures("devices")
@pytest.mark.parametrize("pass_nothing", [sockets.pass_nothing, _refuse_tcp_filters], ids=["filter", "hops"])
async def test_an_address_that_opts_out_after_its_syn_gets_no_reset_and_no_probe(
    tmp_path, monkeypatch, pass_nothing
):
    monkeypatch.setattr(sockets, "pass_nothing", pass_nothing)
    blocklist = tmp_path / "blocked"
    blocklist.write_text("127.55.0.2\n")

    def opt_out(update):
        if update.counters.sent == 2 and "0.1" not in blocklist.read_text():
            blocklist.write_text("127.55.0.1-127.55.0.2\n")

    one = scout("127.55.0.1-127.55.0.3", blocklists=[blocklist], cooldown=3.5)
    with serving([], Link(round_trip=3), block=Block("127.55.0.0/24")), segments_to() as segments:
        updates = await finish(one, opt_out)
    assert sorted(segments) == [("127.55.0.1", "S"), ("127.55.0.3", "R"), ("127.55.0.3", "S")]
    assert (found(updates), covered(updates)) == ([("127.55.0.3", 853, "initial")], ["127.55.0.3"])
    assert updates[-1].counters.sent == 3


@pytest.mark.usefixtures("devices")
async def test_across_a_lossy_link_it_finds_the_resolvers_with_dot_and_a_block():
    block = Block("127.55.0.0/28", Answer.CLOSE)
    hosts = [Host("127.55.0.5", protocols=DOX), Host("127.53.0.1", protocols=DOX), Host("127.53.0.2")]
    with serving(hosts, Link(round_trip=0.05, loss=0.02), block=block):
        updates = await finish(scout("127.53.0.0/29", block.network, repeat=4, cooldown=1.5))
    replied = {str(one.ip) for update in updates for one in update.responders}
    assert replied == {"127.53.0.1", *ips(block.network)}
    assert union([update.covered for update in updates]) == AddressSet.of("127.53.0.1", block.network)


@pytest.mark.long
async def test_both_stages_leave_from_the_first_free_source_port():
    with socket.socket(type=socket.SOCK_DGRAM) as taken, accepting("127.1.0.1"), answering() as hosts:
        taken.bind(("", 20100))
        with pytest.raises(ScanError, match="port 20100 is in use"):
            await finish(scout("127.1.0.1", source_ports=(20100, 20100)))
        with segments_to(20100) as replies:
            await finish(scout("127.1.0.1", source_ports=(20100, 20105)))
    assert (replies, [arrival.source_port for arrival in hosts.arrivals]) == ([("127.0.0.1", "SA")], [20101])


async def test_without_raw_sockets_it_says_what_is_needed(monkeypatch):
    monkeypatch.setattr("scanner.network.paths.raw_socket_permitted", lambda: False)
    with pytest.raises(ScanError, match=r"--scout sends raw TCP packets.*CAP_NET_RAW"):
        scout("127.1.0.1").check()


@pytest.mark.long
def test_kills_of_the_command_lose_and_double_no_row(doqscan, tmp_path):
    first = (
        "127.2.0.0/23 --scout --allow-reserved -p 853 --probe initial -r 400 -c 1 --checkpoint state -o out"
    )
    with accepting("0.0.0.0"), answering(delay=0.3) as hosts:
        for arguments, probes in ((first, 350), ("--resume state", 50)):
            goal = len(hosts.arrivals) + probes
            with started("scan", *arguments.split(), log=tmp_path / "log"):
                eventually(lambda goal=goal: len(hosts.arrivals) >= goal)
        done = doqscan("scan", "--resume", "state", "-r", 1000)
    assert sorted(line.split(",")[0] for line in (tmp_path / "out").read_text().split()[1:]) == ips(
        "127.2.0.0/23"
    )
    assert "512 addresses accepted the SYN; 512 answered" in done.stderr
