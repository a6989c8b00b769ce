"""Both send paths, across a veth pair to test hosts in another namespace."""

import csv
import fcntl
import struct
import subprocess
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from itertools import product

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import ICMPv6DestUnreach
from scapy.layers.l2 import ARP

from blocklists.errors import InputError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from scanner.errors import ScanError
from scanner.network import conntrack
from scanner.network.paths import choose_paths
from scanner.network.routes import read_link
from scanner.scan import Scan
from tests.interop.far_side import GATEWAY, GATEWAY_MAC, NEAR, NEAR6, capturing, far_side, ip
from tests.scanner.hosts import answering, handshaking, listen, negotiating
from tests.scanner.scans import finish, found, ips, scan, settings
from tests.waiting import eventually

pytestmark = pytest.mark.interop
FREE_PORT = 5853  # the real servers may hold 853 on this side
both_paths = pytest.mark.parametrize("sender", ["packet", "udp"])


@pytest.fixture
def there(devices):
    with far_side() as there:
        yield there


def far_hosts(there, answer=negotiating, **more):
    return answering(answer, sockets=there(listen, [853]), **more)


@contextmanager
def hosts_on_both_sides(there):
    with answering(sockets=there(listen, [FREE_PORT]) + listen([FREE_PORT])):
        yield


def found_ips(updates):
    return [address for address, _, _ in found(updates)]


@contextmanager
def firewall(rules):
    subprocess.run(["nft", f"table inet test {{ {rules}; }}"], check=True)
    try:
        yield
    finally:
        subprocess.run(["nft", "flush ruleset"], check=True)


@both_paths
async def test_both_families_are_found_and_closed_and_get_no_icmp_error(there, sender):
    targets = ("198.19.0.0/24", "2001:db8:1::/120")
    with far_hosts(there, handshaking) as hosts, capturing(there) as frames:
        updates = await finish(scan(*targets, sender=sender, rate=2000, cooldown=2))
    closed = [one.ip for one in hosts.arrivals if one.is_close]
    assert found_ips(updates) == sorted(set(closed)) == ips(*targets)
    assert len(closed) == 2 * (512 + updates[-1].counters.canaries)
    assert {one.source for one in hosts.arrivals} == {NEAR, NEAR6}
    assert not [frame for frame in frames if ICMP in frame or ICMPv6DestUnreach in frame]
    assert {frame[ARP].pdst for frame in frames if ARP in frame and frame[ARP].op == 1} == {GATEWAY}


async def test_every_frame_has_the_checksums_that_scapy_computes(there):
    with capturing(there) as frames:
        await finish(
            scan("198.19.255.0/25", "2001:db8:1::ff00/121", sender="packet", probes=("zero", "initial"))
        )
    probes = [frame for frame in frames if UDP in frame]
    assert len(probes) == 512
    for frame in probes:
        recomputed = frame.copy()
        del recomputed[UDP].chksum
        if IP in frame:
            del recomputed[IP].chksum
        assert bytes(recomputed) == bytes(frame)


async def test_at_full_speed_every_frame_still_goes_to_its_own_endpoint(there):
    """So many probes at once are regrouped by their payload."""
    with far_hosts(there):
        updates = await finish(scan("198.19.0.0/19", sender="packet", ports=(784, 853), rate=0, cooldown=3))
    assert found_ips(updates) == ips("198.19.0.0/19")


async def test_auto_frames_what_is_behind_the_gateway_and_leaves_the_rest_to_udp(there):
    targets = ("198.19.0.0/30", "2001:db8:1::7", GATEWAY, NEAR, "127.1.0.1", "::1")
    one = scan(*targets, ports=(FREE_PORT,), cooldown=2)
    framed = [
        path.targets for path in choose_paths(one.settings, one.settings.targets).paths if path.template
    ]
    assert framed == [AddressSet.of("198.19.0.0/30"), AddressSet.of("2001:db8:1::7")]
    with hosts_on_both_sides(there):
        assert found_ips(await finish(one)) == ips(*targets)


@both_paths
async def test_targets_whose_route_fails_are_counted_and_skipped(there, sender):
    refusals = {"blackhole": "198.19.0.0/28", "unreachable": "198.19.0.16/28", "prohibit": "198.19.0.32/28"}
    ip(
        "".join(f"route add {kind} {block}\n" for kind, block in refusals.items())
        + "rule add to 198.19.0.48/28 prohibit"
    )
    try:
        with far_hosts(there) as hosts:
            one = scan("198.19.0.0/25", sender=sender)
            updates = await finish(one)
    finally:
        ip(
            "".join(f"route del {block}\n" for block in refusals.values())
            + "rule del to 198.19.0.48/28 prohibit"
        )
    assert found_ips(updates) == sorted(address for address, _ in hosts.endpoints()) == ips("198.19.0.64/26")
    assert (updates[-1].counters.unroutable, one.uncovered) == (64, AddressSet.of("198.19.0.0/26"))


async def test_probes_that_the_firewall_refuses_are_counted_and_left_uncovered(there):
    rule = "chain out { type filter hook output priority 0; ip daddr 198.19.0.0/26 drop; }"
    with firewall(rule), far_hosts(there):
        one = scan("198.19.0.0/25", sender="udp")
        updates = await finish(one)
    assert found_ips(updates) == ips("198.19.0.64/26")
    assert (updates[-1].counters.unroutable, one.uncovered) == (64, AddressSet.of("198.19.0.0/26"))


async def test_a_firewall_that_drops_strangers_hides_no_reply_from_the_packet_path(there):
    with firewall("chain in { type filter hook input priority 0; policy drop; }"), far_hosts(there):
        assert found_ips(await finish(scan("198.19.0.0/28", sender="packet"))) == ips("198.19.0.0/28")


@pytest.mark.parametrize("queue", ["limit 10kb", "limit 10mb"])
async def test_a_slow_link_makes_the_udp_path_wait(there, queue):
    """The short queue overflows, and the long one fills the socket's buffer."""
    subprocess.run(f"tc qdisc add dev near root tbf rate 10mbit burst 10kb {queue}".split(), check=True)
    with far_hosts(there) as hosts:
        await finish(scan("198.19.0.0/22", sender="udp", rate=0))
    assert sorted(address for address, _ in hosts.endpoints()) == ips("198.19.0.0/22")


async def test_the_udp_path_loses_nothing_while_the_gateway_is_slow_to_answer_arp(there):
    there(ip, "link set far arp off")
    started = []

    def answer_arp(update):
        if update.counters.sent and not started:
            started.append(there(ip, "link set far arp on"))

    with far_hosts(there) as hosts:
        await finish(scan("198.19.0.0/22", sender="udp", rate=0), answer_arp)
    assert sorted(address for address, _ in hosts.endpoints()) == ips("198.19.0.0/22")


@both_paths
async def test_a_dead_link_stops_the_scan_and_a_resume_misses_nothing(there, sender):
    first, before = scan("198.19.0.0/21", sender=sender, rate=500), []

    def cut(update):
        before.append(update)
        if update.position["step"] and not update.done:
            there(ip, "link set far down")

    with far_hosts(there, delay=0.2):
        with pytest.raises(ScanError, match="near is down"):
            await finish(first, cut)
        there(ip, "link set far up")
        eventually(lambda: read_link("near").up and there(read_link, "far").up)
        after = await finish(
            Scan(replace(first.settings, rate=5000, cooldown=2), Gate(True), before[-1].position)
        )
    assert found_ips(before + after) == ips("198.19.0.0/21")


async def test_a_lost_route_stops_the_udp_path_instead_of_skipping_every_target(there):
    updates = []

    def cut(update):
        if update.counters.sent and not any(earlier.counters.sent for earlier in updates):
            ip("route del 198.19.0.0/16")
        updates.append(update)

    with pytest.raises(ScanError, match="route through near is gone"):
        await finish(scan("198.19.0.0/20", sender="udp", rate=500), cut)
    assert updates[-1].position["step"] <= updates[-1].counters.sent


async def test_a_neighbour_needs_its_mac_for_the_packet_path(there):
    with pytest.raises(InputError, match="--gateway-mac"):
        scan(GATEWAY, sender="packet").check()
    with far_hosts(there) as hosts:
        there(ip, f"neigh add 198.18.0.9 lladdr {read_link('near').mac} dev far")
        path = {"interface": "near", "gateway_mac": GATEWAY_MAC, "source_ip": "198.18.0.9"}
        assert found_ips(await finish(scan(GATEWAY, sender="packet", **path))) == [GATEWAY]
    assert hosts.arrivals[0].source == "198.18.0.9"


@both_paths
def test_a_run_leaves_from_the_given_address_of_each_family(there, doqscan, sender):
    sources = {4: "198.18.0.7", 6: "2001:db8::7"}
    # The kernel would pick neither: one is a secondary address, and the other is deprecated.
    ip(f"addr add {sources[4]}/24 dev near\naddr add {sources[6]}/64 dev near nodad preferred_lft 0")
    flags = ("-S", sources[4], "-S", sources[6], "--sender", sender, "-c", 2, "--timeout", 0.3)
    with far_hosts(there, handshaking), capturing(there) as frames:
        doqscan("run", "198.19.0.1", "2001:db8:1::1", "-p", 853, "--allow-reserved", *flags)
    sent = [frame.payload for frame in frames if UDP in frame or TCP in frame]
    assert {(packet.src, TCP in packet) for packet in sent} == set(product(sources.values(), (False, True)))


async def test_udp_can_be_tied_to_an_interface_beside_loopback_targets(there):
    targets = ("198.19.0.1", "2001:db8:1::1", "127.1.0.1")
    with hosts_on_both_sides(there):
        assert found_ips(
            await finish(scan(*targets, sender="udp", interface="near", ports=(FREE_PORT,), cooldown=2))
        ) == ips(*targets)


def test_a_silent_gateway_is_an_error(there):
    there(ip, f"addr del {GATEWAY}/24 dev far")
    with pytest.raises(ScanError, match="does not answer"):
        scan("198.19.0.1").check()


def test_an_interface_without_ethernet_headers_gets_udp(devices):
    with open("/dev/net/tun", "r+b", buffering=0) as tun:
        fcntl.ioctl(
            tun, 0x400454CA, struct.pack("16sH22x", b"tunnel", 0x1001)
        )  # TUNSETIFF, IFF_TUN | IFF_NO_PI
        ip(f"addr add {NEAR}/24 dev tunnel\nlink set tunnel up\nroute add 198.19.0.0/16 via {GATEWAY}")
        eventually(lambda: read_link("tunnel").up)
        asked = settings("198.19.0.1")
        assert [path.template for path in choose_paths(asked, asked.targets).paths] == [None]
        with pytest.raises(InputError, match="no Ethernet headers"):
            choose_paths(replace(asked, sender="packet"), asked.targets)


def test_without_the_privilege_auto_takes_udp_and_packet_is_refused(there):
    command = [
        "setpriv",
        "--bounding-set=-net_raw,-net_admin",
        "doqscan",
        "scan",
        "198.19.0.1",
        "--allow-reserved",
    ]
    with far_hosts(there) as hosts:
        refused = subprocess.run([*command, "--sender", "packet"], capture_output=True, text=True)
        assert (refused.returncode, hosts.arrivals) == (1, [])
        assert "CAP_NET_RAW" in refused.stderr
        done = subprocess.run([*command, "-c", "1"], capture_output=True, text=True, check=True)
    assert done.stdout.count("198.19.0.1,853") == 2


async def test_doctors_rule_keeps_a_scan_out_of_connection_tracking(there):
    async def entries_added(targets):
        before = conntrack.read_table().used
        assert found_ips(await finish(scan(targets, sender="udp"))) == ips(targets)
        return conntrack.read_table().used - before

    with firewall("chain in { type filter hook input priority 0; ct state invalid drop; }"), far_hosts(there):
        assert await entries_added("198.19.0.0/24") >= 256
        subprocess.run(conntrack.notrack_command([853]), shell=True, check=True)
        assert await entries_added("198.19.1.0/24") < 10


@both_paths
def test_the_capture_of_a_scan_killed_three_times_holds_every_allowed_endpoint(there, tmp_path, sender):
    (tmp_path / "blocked").write_text("198.19.2.0/24\n")
    start = f"198.19.0.0/20 --allow-reserved -p 853 --probe initial -r 400 -c 1 -b blocked --sender {sender}"
    start += " --senders 2 --checkpoint state -o out --pcap replies"
    with far_hosts(there, delay=0.3) as hosts, capturing(there) as frames:
        for arguments in (start, "--resume state", "--resume state"):
            goal = len(hosts.arrivals) + 1200
            with subprocess.Popen(["doqscan", "scan", *arguments.split()], cwd=tmp_path) as process:
                try:
                    eventually(lambda goal=goal: len(hosts.arrivals) >= goal)
                finally:
                    process.kill()
        subprocess.run(["doqscan", "scan", "--resume", "state", "-r", "4000"], cwd=tmp_path, check=True)
    expected = sorted(set(ips("198.19.0.0/20")) - set(ips("198.19.2.0/24")))
    probed = Counter(frame[IP].dst for frame in frames if UDP in frame)
    assert sorted(probed) == expected
    assert probed.total() - len(expected) <= 3 * 400 * 2.5  # seconds of probes, at each kill
    assert (
        sorted(row["ip"] for row in csv.DictReader((tmp_path / "out").read_text().splitlines())) == expected
    )
    replies = subprocess.run(
        ["tcpdump", "-nq", "-r", "-"], input=(tmp_path / "replies").read_bytes(), capture_output=True
    )
    assert (
        sorted({line.split()[2].removesuffix(".853") for line in replies.stdout.decode().splitlines()})
        == expected
    )
