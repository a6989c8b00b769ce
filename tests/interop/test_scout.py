"""`--scout` against real servers, and on both send paths across a veth pair."""

import json
import subprocess
from collections import Counter
from contextlib import ExitStack

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import ICMPv6DestUnreach

from scanner.network import conntrack
from tests.interop.far_side import GATEWAY, NEAR, capturing, far_side, ip
from tests.interop.real_servers import HICKORY, KNOT
from tests.interop.test_scanner_paths import both_paths, far_hosts, firewall, found_ips
from tests.scanner.hosts import answering, handshaking, listen
from tests.scanner.scans import finish, ips, scan
from tests.scanner.tcp import accepting, half_open

pytestmark = pytest.mark.interop


@pytest.fixture
def there(devices):
    """The far side accepts TCP on port 853 of every address."""
    with far_side() as there, ExitStack() as stack:
        there(stack.enter_context, accepting("0.0.0.0", "::"))
        yield there


def test_a_scouted_run_finds_knot_and_hickory(doqscan, real_servers):
    doqscan("run", "127.0.1.0/24", "--scout", "--allow-reserved", "--query", "example.test")
    rows = json.loads(doqscan("export", "--format", "json").stdout)
    assert [(row["ip"], row["port"], row["status"]) for row in rows] == [
        (KNOT, 853, "answered"),
        (HICKORY, 8853, "answered"),
    ]
    assert half_open() == 0


@both_paths
async def test_each_address_gets_one_syn_and_one_reset_with_the_checksums_that_scapy_computes(there, sender):
    targets = ("198.19.255.0/25", "2001:db8:1::ff00/121")
    with far_hosts(there), capturing(there) as frames:
        updates = await finish(scan(*targets, scout=True, sender=sender, cooldown=2))
    assert (found_ips(updates), there(half_open)) == (ips(*targets), 0)
    segments = [frame for frame in frames if TCP in frame]
    assert Counter((frame.payload.dst, str(frame[TCP].flags)) for frame in segments) == {
        (address, flags): 1 for address in ips(*targets) for flags in "SR"
    }
    assert {len(frame) for frame in segments if frame[TCP].flags == "S"} == {58, 78}  # 84 and 102 on the wire
    assert not [frame for frame in frames if ICMP in frame or ICMPv6DestUnreach in frame]
    for frame in segments:
        recomputed = frame.copy()
        del recomputed[TCP].chksum
        if IP in frame:
            del recomputed[IP].chksum
        assert bytes(recomputed) == bytes(frame)


async def test_a_source_address_that_this_machine_lacks_leaves_no_half_open_connection(there):
    there(ip, f"route add 198.18.7.7 via {NEAR}")
    with far_hosts(there):
        updates = await finish(scan("198.19.0.0/28", scout=True, source_ip="198.18.7.7", cooldown=2))
    assert (found_ips(updates), there(half_open)) == (ips("198.19.0.0/28"), 0)


async def test_icmp_errors_cost_no_syn_on_the_raw_path(there):
    rule = "table inet test { chain in { type filter hook input priority 0; "
    rule += "ip daddr 198.19.0.0/25 tcp dport 853 reject with icmp host-unreachable; }; }"
    there(subprocess.check_call, ["nft", rule])
    with far_hosts(there):
        updates = await finish(scan("198.19.0.0/24", scout=True, sender="udp", cooldown=1))
    assert (found_ips(updates), updates[-1].counters.unroutable) == (ips("198.19.0.128/25"), 0)


async def test_all_paths_share_one_source_port_and_each_reply_counts_once(there):
    targets, port = ("198.19.0.0/30", GATEWAY, "127.1.0.1"), 5853  # by frames, on the link, and local
    one = scan(*targets, scout=True, scout_port=port, ports=(port,), source_ports=(20200, 20200), cooldown=2)
    with ExitStack() as stack, capturing(there) as frames:
        stack.enter_context(answering(handshaking, sockets=there(listen, [port]) + listen([port])))
        stack.enter_context(accepting("127.1.0.1", port=port))
        there(stack.enter_context, accepting("0.0.0.0", port=port))
        updates = await finish(one)
    counters = updates[-1].counters
    assert found_ips(updates) == ips(*targets)
    assert (counters.replies, counters.closes, counters.invalid) == (12, 12, 0)
    assert {frame.sport for frame in frames if TCP in frame or UDP in frame} == {20200}


async def test_doctors_rule_keeps_the_syns_out_of_connection_tracking(there):
    async def entries_added(targets):
        before = conntrack.read_table().used
        await finish(scan(targets, scout=True, scout_port=854, sender="udp"))
        return conntrack.read_table().used - before

    there(
        subprocess.check_call,
        ["nft", "table inet t { chain c { type filter hook input priority 0; tcp dport 854 drop; }; }"],
    )
    with firewall("chain in { type filter hook input priority 0; ct state invalid drop; }"):
        assert await entries_added("198.19.0.0/24") >= 250
        subprocess.run(conntrack.notrack_command([854], "tcp"), shell=True, check=True)
        assert await entries_added("198.19.1.0/24") < 10


def test_a_user_without_the_privilege_is_told_what_is_needed(sealed):
    command = "setpriv --bounding-set -net_raw doqscan scan 127.1.0.1 --allow-reserved --scout"
    done = subprocess.run(command.split(), capture_output=True, text=True)
    assert (done.returncode, "run as root, or with CAP_NET_RAW" in done.stderr.splitlines()[-1]) == (1, True)
