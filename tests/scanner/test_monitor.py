"""The judge of the path, on a simulated clock."""

import math
import random
from ipaddress import ip_address

import pytest

from scanner.canaries import REST
from scanner.monitor import CONFIRMED
from scanner.targets.stretches import Stretches
from tests.scanner.paths import RATE, World, closest_canary_probes, flapping

WEEK = 7 * 86400
FOR_GOOD = 1e9


@pytest.fixture(autouse=True)
def _seeded():
    random.seed(0)  # the sample of expected hosts


def troubled(seed, seconds, hosts, interval=1.0):
    """Outages, flapping, a crowd that blocks us, hosts that limit their rate, and drops. Each by chance."""
    chance = random.Random(f"{seed} troubles")
    edges = sorted(chance.uniform(0, seconds * 1.1) for _ in range(chance.randrange(5)))
    outages = []
    for start, limit in zip(edges, [*edges[1:], math.inf], strict=False):
        stop = min(start + chance.choice([5, 20, 60, 400, 2000]), limit - 1)
        if chance.random() < 0.3:
            outages += flapping(start, stop, up=chance.choice([1, 4, 30]), down=chance.choice([4, 15]))
        elif stop > start + CONFIRMED + 0.5:
            outages.append((start, stop))
    drops = [chance.uniform(0, seconds) for _ in range(chance.choice([0, 0, 2]))]
    wait = chance.choice([5, 60, 600])
    world = World(seconds, seed, outages, drops, chance.choice([0, 0.05]), wait, interval)
    crowd = chance.choice([0, hosts * 9 // 10])
    world.add(crowd, network=1, leaves=chance.uniform(0, seconds))
    world.add(limited := chance.choice([0, (hosts - crowd) // 4]), pause=chance.choice([10, 200]))
    world.add(hosts - crowd - limited)
    return world, chance


def run_to_the_end(world, chance):
    """With kills. Holds every invocation to the rules."""
    for number in range(12):
        earlier = world.stored
        kill_after = (
            chance.uniform(0, world.seconds / 2) if number < 3 and chance.random() < 0.5 else math.inf
        )
        run = world.invoke(kill_after)
        # It ends: three sweeps, one wait for pausing, and one after each sweep.
        assert len(run.sweeps) <= 3
        sending = sum(sweep.count() for sweep in run.sweeps) / RATE
        assert run.held <= 4 * (world.wait + REST)
        assert run.ended - run.began <= sending + 4 * world.wait + 6 * REST
        # The position only moves forward. Once it is at the end, a resume keeps to what was left.
        if earlier:
            assert world.stored["step"] >= earlier["step"]
            if earlier["step"] == earlier["end"]:
                left = Stretches([*earlier["failed"], *(s for each in earlier["silences"] for s in each[-1])])
                assert all(left.count(*each) == each[1] - each[0] for each in run.sweeps[0].within())
        if world.finished:
            break
        world.now += chance.choice([0, 3000])
    assert max(world.rows.values(), default=0) <= 1


SIZES = [
    *((seconds, hosts, 1.0) for seconds in (3, 65, 900) for hosts in (1, 2, 12, 200, 2000)),
    *((WEEK, hosts, 60.0) for hosts in (1, 100)),
]


def check(seed, seconds, hosts, interval):
    world, chance = troubled(seed, seconds, hosts, interval)
    run_to_the_end(world, chance)
    stayers = sum(host.leaves == math.inf and host.pause < REST for host in world.hosts.values())
    assert world.finished or stayers < 3
    if world.finished:  # what no working path has carried is stated
        assert world.holed.count() <= world.stored["unwatched"]


@pytest.mark.parametrize(("seconds", "hosts", "interval"), SIZES)
def test_any_scan_ends_and_accounts_for_each_step(seconds, hosts, interval):
    for seed in range(2 if seconds == WEEK else 6):
        check(seed, seconds, hosts, interval)


@pytest.mark.long
@pytest.mark.parametrize(("hosts", "interval"), [(100_000, 20.0), (6000, 1.0)])
def test_so_does_a_crowded_week(hosts, interval):
    check(3, WEEK, hosts, interval)


@pytest.mark.parametrize("seed", range(8))
def test_a_well_watched_scan_misses_nobody_in_any_outage(seed):
    world, chance = troubled(seed, 900, 0)
    world.loss = 0
    world.add(3000)
    run_to_the_end(world, chance)
    assert (world.finished, world.missing, world.holed.count()) == (True, [], 0)
    assert world.stored["unwatched"] < 0.01 * world.steps


@pytest.mark.parametrize(("seconds", "stayers"), [(33, 12), (900, 100), (3600, 180)])
def test_hosts_that_leave_are_no_outage_while_others_answer(seconds, stayers):
    for seed in range(3):
        world = World(seconds, seed)
        world.add(4000, network=1, leaves=seconds / 3)
        others = world.add(stayers)
        run = world.invoke()
        assert (world.finished, world.sent, list(run.monitor.outages)) == (True, world.steps, [])
        assert all(world.rows[host.canary.address] for host in others)


@pytest.mark.parametrize(("seconds", "leaves", "stayers", "seeds"), [(33, 3, 6, 12), (900, 100, 90, 2)])
def test_nor_is_a_crowd_that_leaves_the_network_of_the_others(seconds, leaves, stayers, seeds):
    for seed in range(seeds):
        world = World(seconds, seed)
        world.add(3000, network=1, leaves=leaves)
        world.add(stayers, network=1)
        run = world.invoke()
        assert (world.finished, world.sent) == (True, world.steps) and run.held < 150


@pytest.mark.parametrize(("lacking", "sweeps", "finished"), [(8, 1, True), (24, 2, True), (60, 3, False)])
def test_a_stretch_without_hosts_is_done_with_only_as_far_as_chance_explains_it(lacking, sweeps, finished):
    world = World(2.1 + 140 / lacking)
    for number, host in enumerate(world.add(70)):  # evenly, but for two seconds
        host.step = number * 2000 // lacking + 2000 * (number > 5)
    assert (len(world.invoke().sweeps), world.finished) == (sweeps, finished)


def test_a_lone_responder_takes_a_canarys_place_from_a_crowd_that_has_left():
    world = World(600)
    world.add(3000, network=1, leaves=100)
    (lone,) = world.add(1, network=1)
    lone.step = 102 * RATE
    world.invoke()
    assert world.finished and len(lone.as_canary) > 5


def test_silent_canaries_of_one_network_pause_nothing_while_those_outside_it_rest():
    world = World(600, seed=1)
    world.add(2000, network=1, leaves=300)
    for host in world.add(3):
        host.step //= 10
    run = world.invoke()
    assert (world.finished, run.monitor.outages, run.held) == (True, {}, 0)


def test_an_outage_after_the_last_probe_of_an_earlier_invocation_is_seen():
    world = World(65, outages=[(200, 300)])
    world.add(200)
    world.invoke()
    world.now = 150
    monitor = (run := world.invoke()).monitor
    run.sweep(run.sweeps[0], killed_at=220, linger=True)
    assert (monitor.pauses, monitor.works_at, len(monitor.outages)) == (True, -math.inf, 1)


def test_ordinary_loss_costs_little_and_no_canary_is_probed_twice_in_a_minute():
    world = World(7200, loss=0.05)
    world.add(1000)
    world.invoke()
    assert world.finished and world.sent + world.canary_probes < 1.01 * world.steps
    assert world.stored["unwatched"] < 0.03 * world.steps
    assert world.canary_probes <= 7200 and closest_canary_probes(world) >= REST


def test_heavy_loss_is_no_outage():
    world = World(7200, loss=0.15)
    world.add(1000)
    world.invoke()
    assert world.finished and world.sent < 1.02 * world.steps


def test_a_path_that_flaps_fails_though_chance_would_explain_each_silence():
    for seed in range(10):
        world = World(65, seed, outages=flapping(0, 1000, 4, 4))
        world.add(200)
        assert world.invoke().sweeps[1].count() > world.steps / 2


def test_a_resume_in_an_outage_outlasts_a_short_wait():
    world = World(300, outages=[(100, 1030)], wait=5)
    world.add(300)
    world.invoke()
    world.now = 1000
    world.invoke()
    assert (world.finished, world.missing) == (True, [])


def test_a_canary_rests_after_the_sweeps_probe_too_and_one_that_has_left_is_dropped():
    world = World(900)
    (leaving,), _ = world.add(1, leaves=300), world.add(20)
    leaving.step = 10 * RATE
    world.invoke()
    assert leaving.as_canary[0] >= 10 + REST
    assert sum(time > 300 for time in leaving.as_canary) == 3


@pytest.mark.parametrize(("seconds", "hosts", "start"), [(33, 300, 10), (200, 300, 70), (7200, 360, 3000)])
def test_an_outage_of_a_minute_costs_little_more(seconds, hosts, start):
    world = World(seconds, outages=[(start, start + 60)])
    world.add(hosts)
    run = world.invoke()
    assert (world.finished, world.missing, len(run.monitor.outages)) == (True, [], 1)
    assert world.now < seconds + 3 + 90
    assert run.sweeps[1].within()[0][0] <= (start - 3) * RATE  # those replies were still on their way


def test_a_sweep_pauses_for_its_outage_wait_in_all_and_no_count_depends_on_that():
    world = World(900, outages=[(start, start + 50) for start in range(100, 900, 100)], wait=60)
    world.add(900)
    run = world.invoke()
    assert (world.finished, world.missing) == (True, [])
    assert 40 < run.held <= 60


def test_a_path_that_stays_down_stops_the_scan_and_a_resume_takes_up_the_rest():
    world = World(900, outages=[(200, 1000)], wait=100)
    world.add(300)
    world.invoke()
    assert not world.finished and 300 < world.now < 320 and world.stored["step"] < 240 * RATE
    world.now = 1000
    second = world.invoke()
    assert (world.finished, world.missing) == (True, [])
    assert second.sweeps[1].within()[0][0] > 190 * RATE


def test_a_stretch_that_fails_three_times_is_all_that_a_resume_sweeps():
    world = World(33, outages=flapping(0, 1000, 4, 4))
    world.add(300)
    first = world.invoke()
    failed = world.stored["failed"]
    assert (len(first.sweeps), world.finished, world.stored["step"]) == (3, False, world.steps)
    world.now = 1000
    (sweep,) = world.invoke().sweeps
    assert (list(map(list, sweep.within())), world.finished, world.missing) == (failed, True, [])


def test_what_has_failed_is_not_cleared_by_a_resume_that_hears_nobody():
    world = World(900, outages=[(890, FOR_GOOD)], wait=30)
    world.add(100)
    for _ in range(3):
        world.invoke()
    assert not world.finished


def test_an_outage_is_found_across_kills():
    world = World(65, outages=[(20, 45)])
    world.add(200)
    while not world.finished:
        world.invoke(kill_after=8)
    assert world.missing == []


@pytest.mark.parametrize(("hosts", "least", "most"), [(0, 1, 1), (3, 0.8, 1), (1000, 0, 0.01)])
def test_the_unwatched_share_is_where_nobody_replied_for_long(hosts, least, most):
    world = World(65)
    world.add(hosts)
    world.invoke()
    assert world.finished and least <= world.stored["unwatched"] / world.steps <= most


def test_two_hosts_that_fall_silent_are_no_outage():
    world = World(900)
    for host, step in zip(world.add(2, leaves=100), (1, 2), strict=True):
        host.step = step
    world.invoke()
    assert (world.finished, world.sent) == (True, world.steps)
    assert world.stored["unwatched"] > 0.99 * world.steps


@pytest.mark.parametrize(("until", "found", "missed_everyone"), [(12, 80, False), (FOR_GOOD, 0, True)])
def test_a_short_scan_inside_an_outage_waits_for_the_hosts_that_it_expects(until, found, missed_everyone):
    world = World(1, outages=[(-1, until)])
    run = world.invoke(expected=[(ip_address(host.canary.address), 853) for host in world.add(80)])
    assert (world.finished, world.rows.total()) == (True, found)
    assert run.monitor.misses_everyone == missed_everyone and world.now < 25


def test_nothing_is_sent_or_awaited_without_an_outage_wait():
    world = World(200, outages=[(70, 130)], wait=0)
    world.add(600)
    world.invoke()
    assert (world.finished, world.sent, world.canary_probes) == (True, world.steps, 0)
    assert world.stored["unwatched"] == pytest.approx(60 * RATE, rel=0.1)
