"""Rates, sizes and refusals, worked out with nothing sent."""

from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocklists.addresses import Interval
from blocklists.errors import InputError
from blocklists.gate import Gate
from blocklists.reserved import RESERVED
from blocklists.sets import AddressSet
from scanner.plan import make_plan
from scanner.settings import ScanSettings


def plan(*targets, allow_reserved=False, **settings):
    return make_plan(ScanSettings(AddressSet.of(*targets), **settings), Gate(allow_reserved))


def test_all_of_ipv4_at_a_gigabit_takes_31_hours_with_one_probe():
    whole = plan("0.0.0.0/0", bandwidth=1e9, probes=("initial",))
    assert (whole.addresses, whole.excluded) == (2**32 - RESERVED.v4.size, RESERVED.v4.size)
    assert whole.public == whole.addresses
    assert (whole.probes, whole.bytes) == (3 * whole.addresses, 3 * 1266 * whole.addresses)
    assert round(whole.seconds / 3600) == 31


@pytest.mark.parametrize(
    ("settings", "rate"),
    [
        ({}, 1000),
        ({"rate": 0}, 0),
        ({"rate": 0.5}, 0.5),
        ({"bandwidth": 1266 * 8 * 5000}, 5000),
        ({"bandwidth": 1266 * 8 * 5000, "rate": 20}, 20),
        ({"bandwidth": 1266 * 8 * 5000, "rate": 0}, 5000),
    ],
)
def test_the_lowest_limit_sets_the_rate(settings, rate):
    assert plan("127.0.0.0/24", allow_reserved=True, **settings).rate == rate


def test_ipv6_probes_are_larger_on_the_wire():
    assert plan("::1", "127.0.0.1", allow_reserved=True, repeat=2).bytes == 12 * (1266 + 1286)


@pytest.mark.parametrize(
    ("targets", "settings", "rate"),
    [
        (["11.0.0.1"], {}, 100),
        (["11.0.0.0/24"], {"rate": 0}, 100),
        (["11.0.0.0/22"], {}, 400),
        (["11.0.0.0/22"], {"prefix_rate": 10}, 40),
        (["11.0.0.0/22"], {"prefix_rate": 0}, 1000),
        (["11.0.0.0/22"], {"shards": 4, "seed": 1}, 100),
        (["11.0.0.0/16"], {}, 1000),
        (["2a00::/112", "2a00:0:0:1::/112"], {}, 100),
        (["2a00::/112", "2a00:0:1::/112"], {}, 200),
        (["2a00:0:0:ffff:ffff:ffff:ffff:fff0-2a00:0:1::f"], {}, 200),
    ],
)
def test_no_public_prefix_gets_more_than_the_prefix_rate(targets, settings, rate):
    assert plan(*targets, **settings).rate == rate


@given(st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 600)), min_size=1, max_size=6))
def test_the_fullest_prefix_gets_exactly_the_prefix_rate(ranges):
    base = 11 << 24
    targets = AddressSet.from_intervals(Interval(4, base + at, base + at + size) for at, size in ranges)
    fullest = max(Counter(int(address) >> 8 for address in targets.addresses()).values())
    rate = make_plan(ScanSettings(targets, rate=0), Gate()).rate
    assert rate * fullest / targets.size == pytest.approx(100)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"targets": AddressSet()}, "no default target"),
        ({"targets": AddressSet.of("2001:db8::/95")}, "hitlist"),
        ({"shards": 2}, "needs --seed"),
        ({"shards": 2, "shard": 2, "seed": 1}, "--shard must"),
        ({"ports": (0,)}, "port"),
        ({"ports": ()}, "port"),
        ({"probes": ("syn",)}, "--probe"),
        ({"rate": float("nan")}, "--rate"),
        ({"cooldown": -1}, "--cooldown"),
        ({"senders": 0}, "--senders"),
        ({"seed": -1}, "--seed"),
        ({"gateway_mac": "nobody"}, "--gateway-mac"),
        ({"source_ip": "dns.example.test"}, "not an IP address"),
    ],
)
def test_a_bad_setting_is_refused_by_name(settings, cause):
    with pytest.raises(InputError, match=cause):
        make_plan(ScanSettings(**{"targets": AddressSet.of("127.0.0.1")} | settings), Gate())


def test_settings_survive_json_with_their_random_seed():
    settings = ScanSettings(AddressSet.of("127.0.0.1"), ports=(853, 53, 853), rate=5)
    assert ScanSettings.from_json(settings.to_json(), settings.targets) == settings
    assert replace(settings, seed=None).seed != settings.seed


def test_a_scout_sweeps_ipv4_in_seven_hours_at_100_megabits():
    sweep = plan("0.0.0.0/0", bandwidth=1e8, scout=True)
    assert (sweep.probes, sweep.bytes) == (sweep.addresses, 84 * sweep.addresses)
    assert (round(sweep.seconds / 3600), sweep.second_stage_cost) == (7, pytest.approx(1266 / 84))
    assert (sweep.to_json()["probes_per_accepted"], sweep.to_json()["bytes_per_accepted"]) == (6, 6 * 1266)


def test_under_a_rate_a_syn_and_a_probe_count_the_same():
    sweep = plan("2001:db8::/120", allow_reserved=True, rate=500, scout=True, repeat=2)
    assert (sweep.probes, sweep.bytes, sweep.rate, sweep.second_stage_cost) == (512, 512 * 102, 500, 1)


@pytest.mark.parametrize("repeat", [1, 3])
def test_a_scout_keeps_to_the_prefix_rate_even_if_one_prefix_accepts_everywhere(repeat):
    sweep = plan("11.0.0.0/16", rate=0, scout=True, repeat=repeat)
    assert 256 * repeat * (1 + 6) / sweep.seconds == pytest.approx(100)
    assert sweep.prefix_limited


def test_a_prefix_is_counted_whole_in_a_list_that_is_worked_through_in_slices(monkeypatch):
    monkeypatch.setattr("scanner.targets.arrays._SLICE", 3)
    scattered = ["11.0.0.1", *(f"11.0.1.{2 * host}" for host in range(10)), "11.0.2.1"]
    assert plan(*scattered, rate=0).rate == 100 * 12 / 10
