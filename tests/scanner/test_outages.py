"""Whole scans over a loopback path that goes down, and past hosts that leave, flood or send Retry."""

import random
import time
from collections import Counter
from contextlib import suppress
from ipaddress import ip_address

import pytest

from blocklists.gate import Gate
from blocklists.sets import AddressSet
from blocklists.sources import union
from doqscan.lab.block import Answer, Block
from doqscan.lab.hosts import Host
from doqscan.lab.network.link import Link
from doqscan.lab.process import serving
from scanner.canaries import Canaries
from scanner.errors import PathLost
from scanner.plan import list_targets
from scanner.scan import Scan
from tests.scanner.hosts import answering, negotiating
from tests.scanner.scans import finish, found, ips, scan, settings
from tests.scanner.tcp import accepting

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("sealed")]


class Path:
    """Drops everything for some seconds, from the packet with this number on."""

    def __init__(self, after, seconds):
        self.after, self.seconds, self.since, self.count = after, seconds, None, 0

    def __call__(self, arrival):
        self.count += 1
        if self.since is None and self.count > self.after:
            self.since = arrival.time
        return [] if self.since and arrival.time < self.since + self.seconds else negotiating(arrival)


def addresses(updates):
    return [ip for ip, _, _ in found(updates)]


def scattered(count, network="127.1.0.0/16"):
    return set(random.Random(count).sample(ips(network), count))


def only(hosts, answer=negotiating):
    return lambda arrival: answer(arrival) if arrival.ip in hosts else []


def probes_to_each(hosts):
    return Counter(ip for ip, _ in hosts.endpoints())


async def test_a_network_that_blocks_us_is_no_outage_and_the_others_are_found():
    crowd, began = set(ips("127.1.0.0/19")), []
    others = scattered(12, "127.1.128.0/17")

    def answer(arrival):
        began.extend([] if began else [arrival.time])
        return negotiating(arrival) * (arrival.ip in others or arrival.time < began[0] + 3)

    with answering(only(crowd | others, answer)) as hosts:
        updates = await finish(scan("127.1.0.0/16", rate=2000, cooldown=3, seed=1))
    assert others <= set(addresses(updates))
    assert (updates[-1].done, updates[-1].counters.outages) == (True, 0)
    assert Counter(probes_to_each(hosts).values()) == {1: 65536}


async def test_a_scan_ends_whose_only_responder_takes_one_packet_in_ten_seconds():
    taken = []

    def answer(arrival):
        taken.extend([arrival.time] * (not taken or arrival.time > taken[-1] + 10))
        return negotiating(arrival) * (taken[-1] == arrival.time)

    with answering(only({"127.1.2.3"}, answer)) as hosts:
        updates = await finish(scan("127.1.0.0/16", rate=5000, cooldown=3, seed=1))
    assert (addresses(updates), updates[-1].done, updates[-1].unwatched_share) == (["127.1.2.3"], True, 1)
    assert Counter(probes_to_each(hosts).values()) == {1: 65536}


async def test_a_path_that_flaps_ends_the_scan_unfinished_and_a_resume_sweeps_only_what_failed():
    first, before, alive = scan("127.1.0.0/16", rate=2500, outage_wait=5, seed=1), [], scattered(1000)
    began = time.monotonic()
    flapping = only(alive, lambda arrival: negotiating(arrival) * ((arrival.time - began) % 8 < 4))
    with answering(flapping) as hosts, suppress(PathLost):
        await finish(first, before.append)
    # A canary gets one probe more.
    counts = probes_to_each(hosts)
    assert max(n for ip, n in counts.items() if ip not in alive) == 3 and max(counts.values()) <= 4
    position = before[-1].position
    left = [str(ip) for ip, _ in list_targets(first.settings, Gate(True), position)]
    assert (before[-1].done, position["step"]) == (False, 65536) and 0 < len(left) < 60000
    resumed = Scan(first.settings, Gate(True), position)
    resumed.set_rate(10_000)
    with answering(only(alive)) as hosts:
        after = await finish(resumed)
    assert (addresses(before + after), after[-1].done) == (sorted(alive), True)
    assert sorted(set(probes_to_each(hosts)) - alive) == sorted(set(left) - alive)


async def test_a_stretch_in_which_a_flood_overflows_the_buffer_is_swept_again_without_the_flooder(
    monkeypatch,
):
    monkeypatch.setattr("scanner.network.sockets.RECEIVE_BUFFER", 100_000)
    one, alive = scan("127.1.0.0/19", rate=1000, seed=1), scattered(400, "127.1.0.0/19")
    flooder = str(list(list_targets(one.settings, Gate(True)))[4000][0])

    def answer(arrival):
        return negotiating(arrival) * (100_000 if arrival.ip == flooder else arrival.ip in alive)

    with answering(answer) as hosts:
        updates = await finish(one)
    last, counts = updates[-1], probes_to_each(hosts)
    assert (addresses(updates), last.done) == (sorted(alive | {flooder}), True)
    assert last.counters.dropped > 0 and counts[flooder] == 1
    assert 500 < sum(n > 1 for n in counts.values()) < 5000


async def test_an_outage_in_a_scout_with_two_senders_loses_and_repeats_nobody():
    one, path = scan("127.1.0.0/22", rate=300, senders=2, scout=True), Path(after=200, seconds=3)
    with accepting("0.0.0.0"), answering(path):
        updates = await finish(one)
    last = updates[-1]
    assert addresses(updates) == ips("127.1.0.0/22")
    assert (last.done, last.counters.outages, last.counters.accepted) == (True, 1, 1024)
    assert union([update.covered for update in updates]) == AddressSet.of("127.1.0.0/22")
    ((start, end),) = last.outages
    assert start < path.since + 1 and path.since + 3 <= end


@pytest.mark.usefixtures("devices")
async def test_a_scout_finds_the_hosts_that_an_outage_left_half_open():
    hosts = [Host(f"127.53.0.{n}", protocols=frozenset({"dot"})) for n in range(0, 256, 4)]
    with serving(hosts, Link(round_trip=0.6, outage=(1.5, 6))):
        last = (await finish(scan("127.53.0.0/24", rate=100, scout=True, cooldown=2, outage_wait=5)))[-1]
    assert (last.done, last.counters.accepted, last.counters.responders) == (True, 64, 64)


async def test_an_outage_that_swallows_only_the_last_probes_is_seen_in_the_cooldown():
    with answering(Path(after=230, seconds=5)):
        updates = await finish(scan("127.1.0.0/24", rate=500, cooldown=2, outage_wait=5))
    assert addresses(updates) == ips("127.1.0.0/24")
    assert (updates[-1].done, updates[-1].counters.outages) == (True, 1)


@pytest.mark.parametrize(
    ("seconds", "wait", "found"), [(4, 600, 64), (999, 2, 0)], ids=["returns", "stays down"]
)
async def test_a_short_scan_inside_an_outage_waits_for_the_hosts_that_it_expects(seconds, wait, found):
    expected = Canaries((ip_address(f"127.1.0.{n}"), 853) for n in range(64))
    one = Scan(settings("127.1.0.0/26", outage_wait=wait), Gate(True), canaries=expected)
    with answering(Path(after=0, seconds=seconds)):
        last = (await finish(one))[-1]
    assert (last.done, last.counters.responders, last.counters.unwatched) == (True, found, not found)


async def test_a_path_that_is_down_before_anyone_has_replied_shows_in_how_late_the_replies_begin():
    with answering(Path(after=0, seconds=2.5)):
        updates = await finish(scan("127.1.0.0/22", rate=380))
    assert addresses(updates) == ips("127.1.0.0/22")
    assert (updates[-1].done, updates[-1].counters.outages) == (True, 1)


async def test_a_scan_pauses_gives_up_with_a_safe_position_and_resumes():
    expected = Canaries((ip_address(ip), 853) for ip in scattered(64, "127.1.0.0/20"))
    first, before = Scan(settings("127.1.0.0/20", rate=200, outage_wait=2), Gate(True), canaries=expected), []
    for state in list(expected.hosts.values()):  # as an earlier scan leaves them
        expected.note_reply(state.canary, time.monotonic() - 60)
    path = Path(after=100, seconds=999)
    with answering(path) as hosts:
        with pytest.raises(PathLost, match="Resume the scan"):
            await finish(first, before.append)
        assert 1 <= len({update.counters.sent for update in before if update.path_down}) <= 2
        assert (before[-1].done, len(found(before))) == (False, 100) and before[-1].progress < 0.5
        path.seconds, resumed = 0, Scan(first.settings, Gate(True), before[-1].position)
        resumed.set_rate(2000)
        after = await finish(resumed)
    assert (addresses(before + after), after[-1].done) == (ips("127.1.0.0/20"), True)
    assert after[-1].counters.sent + after[-1].counters.canaries == len(hosts.arrivals)


async def test_excluding_all_who_reply_is_no_outage(tmp_path):
    (blocked := tmp_path / "blocked").touch()
    one = scan("127.1.0.0/20", rate=600, blocklists=[blocked], cooldown=2)
    with answering(only(set(ips("127.1.0.0/22")))):
        updates = await finish(
            one,
            lambda update: (
                update.progress > 0.2 and not blocked.stat().st_size and blocked.write_text("127.1.0.0/22")
            ),
        )
    assert (updates[-1].done, updates[-1].counters.outages) == (True, 0)


async def test_a_retry_gets_no_answer_and_a_lingering_scan_watches_on(devices):
    hosts = [Host("127.55.0.1", "retrying", retry=True), Host("127.55.0.2", "plain")]
    blocks = [Block("127.55.1.0/26", Answer.RETRY_CLOSE), Block("127.55.2.0/26", Answer.RETRY_SILENCE)]
    chosen = settings("127.55.0.1", "127.55.0.2", *(block.network for block in blocks), cooldown=1)
    one, done_at = Scan(chosen, Gate(True), linger=True), []

    def stop_once_watched(update):
        done_at.extend([time.monotonic()] * update.done)
        if done_at and update.watched_until > done_at[0]:
            one.stop()

    with serving(hosts, block=blocks):
        updates = await finish(one, stop_once_watched)
    responders = [responder for update in updates for responder in update.responders]
    assert Counter(each.reply for each in responders) == {"initial": 1, "retry": 129}
    counters = updates[-1].counters
    assert (counters.sent, counters.replies, counters.closes) == (130, 130, 1)
    assert updates[-1].done and counters.canaries == 0  # they rest, in the lab too
