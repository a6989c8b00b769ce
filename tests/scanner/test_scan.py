"""Whole scans over loopback, through the Python API."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import aclosing
from dataclasses import replace
from itertools import islice

import pytest
from scapy.layers.inet import UDP
from scapy.utils import rdpcap

from blocklists.gate import Gate
from blocklists.sets import AddressSet
from scanner.errors import PathLost, ScanError
from scanner.network.paths import choose_paths
from scanner.plan import list_targets
from scanner.processes.supervisor import Supervisor
from scanner.scan import Scan
from scanner.settings import ScanSettings
from tests.processes import alive, children, descendants
from tests.scanner.hosts import answering, handshaking, negotiating, silent
from tests.scanner.scans import finish, found, ips, scan
from tests.waiting import eventually
from tests.wire import refuses, watching_loopback

pytestmark = pytest.mark.usefixtures("sealed")


async def test_both_families_are_probed_once_with_each_kind_and_found():
    kinds = ("zero", "reserved", "initial")
    with answering(ports=(784, 853)) as hosts:
        updates = await finish(scan("127.1.0.0/28", "::1", ports=(784, 853, 8853), probes=kinds, repeat=2))
    expected = [
        (ip, port, kind) for ip in ips("127.1.0.0/28", "::1") for port in (784, 853) for kind in kinds
    ]
    assert found(updates) == sorted(expected)
    assert set(Counter((one.ip, one.port, one.version) for one in hosts.arrivals).values()) == {2}
    assert [update.done for update in updates] == [False] * (len(updates) - 1) + [True]
    assert (updates[-1].counters.sent, updates[-1].counters.replies) == (17 * 3 * 6, 17 * 2 * 6)


@pytest.mark.long
async def test_probes_leave_in_the_listed_order():
    one = scan("127.1.0.0/24", max_targets=100, rate=2000)
    with answering(silent) as hosts:
        updates = await finish(one)
    assert hosts.endpoints() == [(str(ip), port) for ip, port in list_targets(one.settings, Gate(True))]
    assert (len(hosts.arrivals), updates[-1].done) == (100, False)


@pytest.mark.long
async def test_shards_with_several_senders_lose_no_probe_to_icmp_errors():
    """The two closed ports draw an ICMP error for every probe."""
    with answering(silent) as hosts:
        for shard, senders in enumerate((1, 3)):
            more = {"shards": 2, "shard": shard, "senders": senders, "seed": 5, "rate": 3000}
            updates = await finish(scan("127.1.0.0/22", ports=(784, 853, 8853), cooldown=0, **more))
            assert (updates[-1].counters.sent, updates[-1].counters.unroutable) == (3 * 512, 0)
    assert sorted(ip for ip, _ in hosts.endpoints()) == ips("127.1.0.0/22")


@pytest.mark.long
async def test_connections_are_closed_twice_while_the_callers_loop_is_blocked():
    with answering(handshaking) as hosts:
        await finish(scan("127.1.0.0/26"), lambda _: eventually(lambda: len(hosts.arrivals) == 192))
    assert sorted(one.ip for one in hosts.arrivals if one.is_close) == sorted(2 * ips("127.1.0.0/26"))


@pytest.mark.long
async def test_a_broadcast_address_is_skipped_and_left_uncovered():
    one = scan("127.255.255.254/31")
    with answering():
        updates = await finish(one)
    assert found(updates) == [("127.255.255.254", 853, "initial")]
    assert (updates[-1].counters.unroutable, one.uncovered) == (1, AddressSet.of("127.255.255.255"))
    assert one.uncovered is one.uncovered


def test_multicast_and_unspecified_addresses_get_no_path():
    odd = AddressSet.of("0.0.0.0", "224.0.0.1", "255.255.255.255", "::", "ff02::1")
    targets = odd | AddressSet.of("127.0.0.1")
    assert choose_paths(ScanSettings(targets), targets).unroutable == odd
    with pytest.raises(ScanError, match="no target can be reached"):
        choose_paths(ScanSettings(odd), odd)


async def test_a_changed_blocklist_holds_for_probes_and_closes_and_a_bad_one_pauses(tmp_path):
    blocklist = tmp_path / "blocked"
    blocklist.write_text("127.1.0.1\n")
    one = scan("127.1.0.0/16", blocklists=[blocklist], rate=300)
    with answering(handshaking) as hosts:
        async with aclosing(one.updates()) as updates:
            await asyncio.wait_for(_until(updates, lambda update: update.responders), 30)
            blocklist.write_text("127.1.0.300\n")
            await asyncio.wait_for(_until(updates, lambda update: update.paused), 30)
            await asyncio.sleep(1)  # the receiver has a gate of its own
            before = len(hosts.arrivals)
            await asyncio.sleep(0.5)
            assert len(hosts.arrivals) == before
            (tmp_path / "mended").write_text("127.1.0.0/17\n")
            (tmp_path / "mended").replace(blocklist)
            await asyncio.wait_for(_until(updates, lambda _: len(hosts.arrivals) > before + 100), 30)
            assert one.uncovered == AddressSet.of("127.1.0.0/17")
    assert min(int(arrival.ip.split(".")[2]) for arrival in hosts.arrivals[before:]) >= 128


async def _until(updates, condition):
    while not condition(await anext(updates)):
        pass


@pytest.mark.long
async def test_a_reply_that_arrives_after_its_sender_opted_out_gets_no_close(tmp_path):
    blocklist = tmp_path / "blocked"
    blocklist.write_text("127.9.9.9\n")

    def opt_out(arrival):
        blocklist.write_text("127.1.0.1\n")
        return handshaking(arrival)

    without_canaries = scan("127.1.0.1", "127.1.0.2", blocklists=[blocklist], cooldown=3.5, outage_wait=0)
    with answering(opt_out, delay=2.5) as hosts:
        updates = await finish(without_canaries)
    assert found(updates) == [("127.1.0.2", 853, "initial")]
    assert [one.ip for one in hosts.arrivals if one.is_close] == ["127.1.0.2"] * 2
    assert [one.is_close for one in hosts.arrivals if one.ip == "127.1.0.1"] == [False]


@pytest.mark.long
@pytest.mark.parametrize(("added", "freed"), [("127.1.0.1", False), ("127.8.8.8", True), ("bad line", False)])
async def test_the_port_stays_quiet_after_a_scan_in_which_a_target_was_excluded(tmp_path, added, freed):
    blocklist = tmp_path / "blocked"
    blocklist.write_text("127.1.0.2\n")

    def change(arrival):
        blocklist.write_text(f"127.1.0.2\n{added}\n")
        return negotiating(arrival)

    with answering(change), watching_loopback() as wire:
        await finish(scan("127.1.0.1", "127.1.0.2", blocklists=[blocklist], cooldown=2.5))
    [port] = {port for _, to, protocol, port in wire.packets if (to, protocol) == (b"\x7f\0\0\1", 17)}
    assert refuses(port) == freed


@pytest.mark.long
async def test_a_reply_that_comes_while_the_exclusions_are_unreadable_does_not_keep_the_scan_open(tmp_path):
    blocklist = tmp_path / "blocked"
    blocklist.write_text("127.1.0.2\n")

    def late(arrival):
        blocklist.write_text("127.1.0.2\nbad line\n")
        time.sleep(1.2)
        return negotiating(arrival)

    with answering(late):
        async with asyncio.timeout(60):
            updates = await finish(scan("127.1.0.1", blocklists=[blocklist], cooldown=4))
    assert (updates[-1].done, len(found(updates))) == (True, 1)


@pytest.mark.long
async def test_a_stopped_scan_resumes_with_other_senders_and_repeats_no_responder():
    first = scan("127.1.0.0/23", rate=200, cooldown=5)
    with answering():
        before = await finish(first, lambda update: update.responders and first.stop())
        again = replace(first.settings, rate=1000, senders=2, cooldown=0.5)
        after = await finish(Scan(again, Gate(True), before[-1].position))
    assert found(before) and not before[-1].done and after[-1].done
    assert [ip for ip, _, _ in found(before + after)] == ips("127.1.0.0/23")
    assert after[-1].counters.responders == 512 < after[-1].counters.sent


@pytest.mark.long
async def test_cancelling_gives_a_last_update_and_leaves_no_process():
    updates = []
    with answering(negotiating) as hosts:
        task = asyncio.create_task(finish(scan("127.1.0.0/16", rate=200), updates.append))
        await asyncio.to_thread(eventually, lambda: hosts.arrivals)
        started = children(os.getpid(), "receive", "send")
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
    assert len(found(updates)) == len(hosts.arrivals) == updates[-1].counters.sent
    assert (len(started), alive(started)) == (2, set())


async def test_stop_ends_a_scan_whose_processes_hang(monkeypatch):
    monkeypatch.setattr("scanner.scan._STOP_PATIENCE", 0.3)
    one, frozen = scan("127.1.0.0/16", rate=10), set()

    def freeze(update):
        for pid in children(os.getpid(), "receive", "send"):
            os.kill(pid, signal.SIGSTOP)
            frozen.add(pid)
        one.stop()

    assert not (await finish(one, freeze))[-1].done
    assert (len(frozen), alive(frozen)) == (2, set())


@pytest.mark.long
async def test_the_rate_can_be_set_before_and_during_a_scan():
    one = scan("127.1.0.0/24")
    one.set_rate(0.01)
    counts = []

    def speed_up(update):
        if update.counters.sent:
            counts.append(update.counters.sent)
        if len(counts) == 2:
            one.set_rate(0)

    assert (await finish(one, speed_up))[-1].done
    assert counts[:2] == [1, 1]


@pytest.mark.long
async def test_max_runtime_ends_a_scan_that_is_not_done():
    one = scan("127.1.0.0/16", rate=100, max_runtime=0.3, cooldown=0)
    with answering(silent) as hosts:
        last = (await finish(one))[-1]
    assert not last.done
    assert 0 < last.counters.sent <= 32
    first = islice(list_targets(one.settings, Gate(True)), last.counters.sent)
    assert hosts.endpoints() == [(str(ip), port) for ip, port in first]


@pytest.mark.long
async def test_replies_that_the_kernel_drops_in_each_sweep_are_counted_and_leave_it_unfinished(monkeypatch):
    monkeypatch.setattr("scanner.network.sockets.RECEIVE_BUFFER", 1)
    updates = []
    with answering(lambda arrival: negotiating(arrival) * 40) as hosts, pytest.raises(PathLost):
        await finish(scan("127.1.0.0/28", cooldown=1.5, outage_wait=0), updates.append)
    counters = updates[-1].counters
    assert counters.dropped > 0 and not updates[-1].done and 32 < counters.sent <= 48
    assert counters.dropped + counters.replies == hosts.answers


@pytest.mark.long
async def test_senders_wait_for_a_receiver_that_has_stalled(monkeypatch):
    monkeypatch.setattr("scanner.network.sockets.RECEIVE_BUFFER", 200_000)
    stalls = []

    def stall(update):
        if update.counters.sent and not stalls:
            stalls.extend(children(os.getpid(), "receive"))
            os.kill(stalls[0], signal.SIGSTOP)
            time.sleep(1.5)  # long enough for more replies than the buffer holds
            os.kill(stalls[0], signal.SIGCONT)

    with answering():
        last = (await finish(scan("127.1.0.0/22", rate=700, cooldown=1), stall))[-1]
    assert (last.counters.responders, last.counters.dropped) == (1024, 0)


@pytest.mark.long
async def test_the_capture_holds_every_datagram_and_survives_a_torn_record(tmp_path):
    path = tmp_path / "replies.pcap"
    first = scan("127.1.0.1", "::1", pcap=str(path))
    with answering(lambda arrival: [*negotiating(arrival), b"odd"]):
        start = (await finish(first))[0].position
        path.write_bytes(path.read_bytes() + b"torn record, longer than its header")
        await finish(Scan(first.settings, Gate(True), start))
    packets = rdpcap(str(path))
    assert Counter((packet.src, packet.sport) for packet in packets) == {
        ("127.1.0.1", 853): 4,
        ("::1", 853): 4,
    }
    for packet in packets:
        recomputed = packet.copy()
        del recomputed[UDP].chksum
        if packet.version == 4:
            del recomputed.chksum
        assert bytes(recomputed) == bytes(packet)


@pytest.mark.long
async def test_the_source_address_can_be_chosen():
    with answering() as hosts:
        updates = await finish(scan("127.1.0.1", source_ip="127.7.7.7"))
    assert ([one.source for one in hosts.arrivals], len(found(updates))) == (["127.7.7.7"], 1)


SCRIPT = """
import asyncio, sys
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from scanner.scan import Scan
from scanner.settings import ScanSettings

async def main():
    settings = ScanSettings(AddressSet.of("127.1.0.0/22"), rate=100, senders=2)
    async for update in Scan(settings, Gate(allow_reserved=True)).updates():
        if update.counters.sent:
            print("scapy" in sys.modules, flush=True)

asyncio.run(main())
"""


@pytest.mark.long
def test_a_plain_script_can_scan_and_its_processes_die_with_it(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    with subprocess.Popen(
        [sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE, text=True
    ) as script:
        try:
            assert script.stdout.readline() == "False\n"
            started = descendants(script.pid)
        finally:
            script.kill()
    assert len(started) == 3
    eventually(lambda: not alive(started), timeout=10)


async def test_a_sender_that_is_killed_fails_the_scan_after_a_last_update():
    updates = []

    def kill_sender(update):
        if update.counters.sent and not any(earlier.counters.sent for earlier in updates):
            os.kill(children(os.getpid(), "send")[0], signal.SIGKILL)
        updates.append(update)

    with pytest.raises(ScanError, match="killed by signal 9"):
        await finish(scan("127.1.0.0/16", rate=100), kill_sender)
    assert not updates[-1].done


async def test_the_replies_that_come_with_a_failure_are_reported(monkeypatch):
    reports, updates = Supervisor.reports, []

    def failing(supervisor):
        for report in reports(supervisor):
            yield report
            if report.findings:
                raise ScanError("the link is down")

    monkeypatch.setattr(Supervisor, "reports", failing)
    with answering(), pytest.raises(ScanError, match="the link is down"):
        await finish(scan("127.1.0.1"), updates.append)
    assert found(updates) == [("127.1.0.1", 853, "initial")]
