"""Whole scans over a loopback path that goes down, and past hosts that send Retry."""

import time
from collections import Counter
from ipaddress import ip_address

import pytest

from blocklists.gate import Gate
from doqscan.lab.block import Answer, Block
from doqscan.lab.hosts import Host
from doqscan.lab.network.link import Link
from doqscan.lab.process import serving
from scanner.canaries import Canaries
from scanner.errors import PathLost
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


async def test_an_outage_that_outlasts_a_scout_with_two_senders_loses_and_repeats_nobody():
    one, path = scan("127.1.0.0/24", rate=300, senders=2, scout=True), Path(after=60, seconds=4)
    with accepting("0.0.0.0"), answering(path):
        updates = await finish(one)
    last = updates[-1]
    assert addresses(updates) == ips("127.1.0.0/24")
    assert (last.done, last.counters.outages, last.counters.accepted) == (True, 1, 256)
    assert sum(update.covered.size for update in updates) == 256
    ((start, end),) = last.outages
    assert start < path.since + 1 and path.since + 4 <= end


@pytest.mark.usefixtures("devices")
async def test_a_scout_finds_the_hosts_that_an_outage_left_half_open():
    hosts = [Host(f"127.53.0.{n}", protocols=frozenset({"dot"})) for n in range(0, 256, 4)]
    with serving(hosts, Link(round_trip=0.6, outage=(1.5, 6))):
        last = (await finish(scan("127.53.0.0/24", rate=100, scout=True, cooldown=2)))[-1]
    assert (last.done, last.counters.accepted, last.counters.responders) == (True, 64, 64)


async def test_an_outage_that_swallows_only_the_last_probes_is_seen_in_the_cooldown():
    with answering(Path(after=250, seconds=5)):
        updates = await finish(scan("127.1.0.0/24", rate=500, cooldown=2))
    assert addresses(updates) == ips("127.1.0.0/24")
    assert (updates[-1].done, updates[-1].counters.outages) == (True, 1)


@pytest.mark.parametrize(
    ("seconds", "wait", "found"), [(4, 600, 16), (999, 2, 0)], ids=["returns", "stays down"]
)
async def test_a_short_scan_inside_an_outage_waits_for_the_hosts_that_it_expects(seconds, wait, found):
    expected = Canaries((ip_address(f"127.1.0.{n}"), 853) for n in range(3))
    one = Scan(settings("127.1.0.0/28", outage_wait=wait), Gate(True), canaries=expected)
    with answering(Path(after=0, seconds=seconds)):
        last = (await finish(one))[-1]
    assert (last.done, last.counters.responders, last.counters.unwatched) == (True, found, not found)


async def test_a_path_that_is_down_before_anyone_has_replied_shows_in_how_late_the_replies_begin():
    with answering(Path(after=0, seconds=2.5)):
        updates = await finish(scan("127.1.0.0/22", rate=380))
    assert addresses(updates) == ips("127.1.0.0/22")
    assert (updates[-1].done, updates[-1].counters.outages) == (True, 1)


async def test_a_scan_pauses_gives_up_with_a_safe_position_and_resumes():
    first, before = scan("127.1.0.0/22", rate=200, outage_wait=1), []
    path = Path(after=300, seconds=999)
    with answering(path) as hosts:
        with pytest.raises(PathLost, match="Resume the scan"):
            await finish(first, before.append)
        assert len({update.counters.sent for update in before if update.path_down}) <= 2
        assert (before[-1].path_down, before[-1].done, len(found(before))) == (True, False, 300)
        path.seconds, resumed = 0, Scan(first.settings, Gate(True), before[-1].position)
        resumed.set_rate(2000)
        after = await finish(resumed)
    assert addresses(before + after) == ips("127.1.0.0/22")
    counters = after[-1].counters
    assert (after[-1].done, counters.outages, counters.sent + counters.canaries) == (
        True,
        1,
        len(hosts.arrivals),
    )


async def test_a_scan_whose_canaries_have_left_finds_others_and_ends(monkeypatch):
    monkeypatch.setattr("scanner.watch.TRIAL_PERIOD", 1.0)
    one, early, late = scan("127.1.0.0/22", rate=200), set(), set()

    def answer(arrival):
        """Five hosts answer once. The others are silent until the scan has paused."""
        if len(early) < 5:
            early.add(arrival.ip)
        elif arrival.ip in early or not late:
            return []
        return negotiating(arrival)

    def notice(update):
        if update.path_down:
            late.add(True)
            one.set_rate(2000)

    with answering(answer):
        updates = await finish(one, notice)
    assert (addresses(updates), updates[-1].done) == (ips("127.1.0.0/22"), True)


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
    assert updates[-1].done and counters.canaries > 0
