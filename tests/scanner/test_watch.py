"""Telling an outage from loss and from canaries that left, on a simulated clock."""

import json
import math
import random
from collections import defaultdict
from ipaddress import ip_address
from itertools import pairwise

import pytest

from blocklists.errors import InputError
from blocklists.sets import AddressSet
from scanner.canaries import Canaries
from scanner.errors import PathLost
from scanner.matching.findings import Canary, Sign
from scanner.settings import ScanSettings
from scanner.watch import PathState, Watch

STEP = 0.125  # seconds, and a round trip


def hosts(count, network="127.1.0.0"):
    return [Canary((ip_address(network) + number).packed, 853, "initial") for number in range(count)]


class World:
    def __init__(self, replied=(), seeds=(), position=None, allowed=lambda _: True, **more):
        canaries = Canaries((ip_address(one.address), one.port) for one in seeds)
        self.now, self.asked, self.held = 0.0, [], 0.0
        self.watch = Watch(ScanSettings(AddressSet.of("127.0.0.1"), **more), canaries, allowed, 0.0)
        self.watch.restore(json.loads(json.dumps(position or {})), 0.0)
        self.reply(replied)

    def reply(self, responders):
        for one in responders:
            self.watch.note(Sign("replied", one, self.now))
        self.watch.advance(self.now)

    def run(self, seconds, answers=lambda canary: True):
        for _ in range(int(seconds / STEP)):
            if self.watch.state is PathState.BACK:
                self.watch.go_on()
            if canary := self.watch.next_canary(self.now, 1.0):
                self.asked.append((self.now, canary))
                self.watch.note(Sign("asked", canary, self.now))
            self.now += STEP
            self.held += STEP * self.watch.holds(self.now)
            if canary and answers(canary):
                self.watch.note(Sign("answered", canary, self.now))
            self.watch.advance(self.now)
        return self


def nobody(canary):
    return False


def test_canaries_take_turns_at_one_a_second_and_none_is_needed_while_others_reply():
    world = World(hosts(5)).run(10.5)
    assert world.asked == list(zip(range(1, 11), hosts(5) * 2, strict=True))
    for one in hosts(20, "127.2.0.0"):
        world.reply([one])
        world.run(0.5)
    assert (len(world.asked), world.watch.outages) == (10, [])


@pytest.mark.parametrize("answers", [lambda _: True, nobody], ids=["up", "down"])
def test_a_public_endpoint_rests_for_a_minute_after_each_probe_of_any_kind(answers):
    world, times = World(hosts(7, "8.8.8.0")).run(400, answers), defaultdict(lambda: [0.0])
    for time, canary in world.asked:
        times[canary].append(time)
    assert {len(each) for each in times.values()} == {7}
    assert min(later - earlier for each in times.values() for earlier, later in pairwise(each)) >= 60


def test_an_outage_reaches_from_the_last_canary_that_answered_to_the_next():
    world = World(hosts(5)).run(10.5).run(20, nobody)
    assert (world.watch.state, world.watch.outages) == (PathState.DOWN, [(10, math.inf)])
    assert world.watch.watched_until == 10
    assert world.held == 13.5  # since 15 s, but for one trial of 2 s
    world.run(10)
    assert (world.watch.state, world.watch.outages, world.watch.watched_until) == (
        PathState.UP,
        [(10, 31)],
        40,
    )


@pytest.mark.parametrize(("seconds", "outages"), [(1, []), (2, [(10, 13)])])
def test_one_lost_canary_is_no_outage_but_two_are_even_if_the_path_is_back_before_they_are_missed(
    seconds, outages
):
    assert World(hosts(5)).run(10.5).run(seconds, nobody).run(10).watch.outages == outages


def test_five_per_cent_loss_each_way_is_taken_for_an_outage_about_once_in_a_hundred_seconds():
    chance = random.Random(1)
    world = World(hosts(100)).run(1000, lambda _: chance.random() < 0.95**2)
    assert 3 <= len(world.watch.outages) <= 15
    assert world.held < 10


def test_known_resolvers_that_have_left_cause_no_outage_and_are_dropped():
    stayed, left = hosts(3), hosts(30, "127.2.0.0")
    world = World(stayed, seeds=left).run(200, stayed.__contains__)
    assert (world.watch.outages, world.held) == ([], 0)
    assert {canary for _, canary in world.asked[-20:]} == set(stayed)


def test_known_resolvers_that_are_silent_from_the_start_hold_nothing_up_but_show_an_outage_if_they_return():
    world = World(seeds=hosts(30)).run(700, nobody)
    assert (world.watch.outages, world.held, world.watch.in_doubt) == ([], 0, False)
    assert (world.run(5).watch.outages, world.watch.was_blind) == ([(0, 700)], True)


@pytest.mark.parametrize(("known", "waits"), [(2, False), (3, True)])
def test_three_known_resolvers_that_never_reply_are_waited_for_and_then_written_off(known, waits):
    world = World(seeds=hosts(known)).run(19, nobody)
    assert (world.watch.in_doubt, world.watch.written_off) == (waits, False)
    assert (world.run(2, nobody).watch.in_doubt, world.watch.written_off) == (False, waits)
    assert world.run(2).watch.written_off is False


def test_a_new_responder_ends_an_outage_and_takes_the_place_of_canaries_that_left():
    world, new = World(hosts(4)).run(5.5).run(14, nobody), hosts(1, "127.2.0.0")
    world.reply(new)
    world.run(100, new.__contains__)
    assert world.watch.outages == [(5, 19.5)]
    assert {canary for _, canary in world.asked[-20:]} == set(new)


def test_two_hosts_that_fall_silent_are_written_off_after_twenty_seconds():
    world = World(hosts(2)).run(5.5).run(700, nobody)
    assert (world.watch.state, world.watch.written_off, world.watch.outages) == (
        PathState.BLIND,
        True,
        [(5, 30)],
    )
    assert world.watch.to_json() == {}


def test_a_scan_gives_up_once_and_its_resume_waits_again_before_it_goes_on_without_them():
    first = World(hosts(20), outage_wait=100).run(5.5)
    with pytest.raises(PathLost, match="down for 105 s"):
        first.run(200, nobody)
    position = first.watch.to_json()
    mended = World(position=position, outage_wait=100)
    assert mended.watch.holds(0)
    assert mended.run(3).watch.state is PathState.UP and "lost" not in mended.watch.to_json()
    still = World(position=position, outage_wait=100).run(99, nobody)
    assert still.watch.state is PathState.DOWN
    assert (still.run(2, nobody).watch.state, still.watch.written_off) == (PathState.BLIND, True)


def test_canaries_that_opt_out_are_not_probed_and_not_missed():
    excluded = set()
    world = World(hosts(5), allowed=lambda canary: canary not in excluded).run(5.5)
    excluded.update(hosts(5))
    world.run(50)
    assert (len(world.asked), world.watch.outages, world.watch.watched_until) == (5, [], 55.5)


def test_nothing_is_sent_or_awaited_without_an_outage_wait():
    world = World(hosts(5), position={"canaries": [["127.0.0.1", 853, "zero"]], "lost": True}, outage_wait=0)
    assert (world.run(10).asked, world.held, world.watch.watched_until) == ([], 0, 10)


@pytest.mark.parametrize("stored", [3, [["x", 853, "zero"]], [["::1", 0, "zero"]], [["::1", 853, "x"]], [[]]])
def test_damaged_canaries_in_a_position_are_refused(stored):
    with pytest.raises(InputError, match="damaged"):
        World(position={"canaries": stored})


def test_a_resume_asks_its_canaries_before_it_writes_them_off_however_short_the_wait():
    world = World(position={"canaries": [["8.8.8.8", 853, "zero"]], "lost": True}, outage_wait=1).run(59)
    assert world.watch.state is PathState.DOWN
    assert (world.run(2).watch.state, world.watch.outages) == (PathState.UP, [(0, 60)])
