"""The permutation and the shards visit each allowed endpoint once, and the plan counts them exactly."""

from collections import Counter
from dataclasses import replace
from ipaddress import ip_address
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocklists.addresses import Interval
from blocklists.sets import AddressSet
from scanner.plan import plan_for
from scanner.settings import ScanSettings
from scanner.targets.allowed import AllowedEndpoints
from scanner.targets.order import Order
from scanner.targets.permutation import Permutation

# Both ends of IPv4, and IPv6 addresses around a carry into the upper half. Nothing here is sent.
BASES = [(4, 0), (4, 127 << 24), (4, 2**32 - 400), (6, (0x20010DB8 << 96) + 2**64 - 150)]
intervals = st.builds(
    lambda base, start, size: Interval(base[0], base[1] + start, base[1] + start + size),
    st.sampled_from(BASES),
    st.integers(0, 300),
    st.integers(0, 99),
)
sets = st.lists(intervals, max_size=5).map(AddressSet.from_intervals)
scans = st.builds(
    ScanSettings,
    targets=sets.filter(bool),
    ports=st.lists(st.sampled_from([1, 784, 853, 65535]), min_size=1).map(tuple),
    seed=st.integers(0, 2**63 - 1),
    shards=st.integers(1, 9),
    only=st.none() | st.dictionaries(st.sampled_from([784, 853, 9]), sets),
)


def listed(settings, excluded=None):
    allowed = AllowedEndpoints(Order(settings), excluded or AddressSet())
    return list(allowed.listing(0, allowed.end()))


@given(st.integers(1, 5000), st.binary(max_size=8))
def test_a_permutation_gives_each_number_once(size, key):
    values = Permutation(size, key).forward(np.arange(size, dtype=np.uint64))
    assert sorted(values.tolist()) == list(range(size))


@given(st.integers(1, 2**33 * 65535), st.binary(max_size=8), st.data())
def test_a_permutation_of_any_size_can_be_undone(size, key, data):
    places = np.array([0, size - 1, *data.draw(st.lists(st.integers(0, size - 1)))], np.uint64)
    shuffle = Permutation(size, key)
    values = shuffle.forward(places)
    assert values.max() < size
    assert shuffle.backward(values).tolist() == places.tolist()


@given(scans, sets)
def test_shards_visit_each_allowed_endpoint_once_and_as_many_as_planned(settings, excluded):
    expected = [
        (address, port)
        for address in (settings.targets - excluded).addresses()
        for port in settings.ports
        if settings.only is None or address in settings.only.get(port, AddressSet())
    ]
    visited = []
    for shard in range(settings.shards):
        own = listed(replace(settings, shard=shard), excluded)
        plan = plan_for(replace(settings, shard=shard), excluded)
        assert (plan.addresses, plan.probes) == (len({address for address, _ in own}), 2 * len(own))
        visited += own
    assert Counter(visited) == Counter(expected)


@given(scans, sets)
def test_exclusions_thin_the_order_without_changing_it(settings, excluded):
    assert listed(settings, excluded) == [one for one in listed(settings) if one[0] not in excluded]


@given(scans, st.integers(1, 300))
def test_max_targets_takes_the_start_of_the_order(settings, limit):
    assert listed(replace(settings, max_targets=limit)) == listed(settings)[:limit]


@given(scans)
def test_an_endpoint_is_located_at_its_step_and_in_no_other_shard(settings):
    order = Order(settings)
    for found in order.at(np.arange(order.length, dtype=np.uint64)):
        ours, steps = order.locate(found.addresses, found.ports)
        assert ours.all()
        assert steps.tolist() == found.steps.tolist()
        for shard in range(1, settings.shards):
            assert not Order(replace(settings, shard=shard)).locate(found.addresses, found.ports)[0].any()


def test_the_largest_scan_is_counted_exactly_in_every_shard():
    settings = ScanSettings(AddressSet.of("0.0.0.0/0", "2001:db8::/96"), seed=1, shards=7)
    excluded = AddressSet.of("10.0.0.0/8", "2001:db8::5-2001:db8::9")
    plans = [plan_for(replace(settings, shard=shard), excluded) for shard in range(7)]
    assert sum(plan.addresses for plan in plans) == 2**33 - 2**24 - 5
    assert sum(plan.excluded for plan in plans) == 2**24 + 5
    start = list(islice(AllowedEndpoints(Order(settings), excluded).listing(0, 10**9), 2000))
    assert 850 < sum(address.version == 6 for address, _ in start) < 1150


def test_a_small_allowlist_in_all_of_ipv4_is_listed_without_walking_the_rest():
    allowed = AddressSet.of("127.9.0.0/24")
    settings = ScanSettings(AddressSet.of("0.0.0.0/0"), seed=3, shards=2)
    visited = listed(settings, ~allowed) + listed(replace(settings, shard=1), ~allowed)
    assert sorted(visited) == [(ip, port) for ip in allowed.addresses() for port in (784, 853, 8853)]


def test_skipping_ahead_keeps_the_order():
    allowed = AddressSet.of("127.0.7.0/27")
    settings = ScanSettings(AddressSet.of("127.0.0.0/17"), ports=(853, 784), seed=3)
    assert listed(settings, ~allowed) == [
        one for one in listed(settings) if int(one[0]) >> 5 == 0x7F000700 >> 5
    ]


@pytest.mark.parametrize("seed", range(5))
def test_a_stretch_of_the_order_is_spread_over_the_networks(seed):
    order = Order(ScanSettings(AddressSet.of("0.0.0.0/0"), seed=seed))
    (found,) = order.at(np.arange(10**9, 10**9 + 25_600, dtype=np.uint64))
    for shift in (0, 8, 16, 24):
        counts = np.bincount(found.addresses >> shift & 255, minlength=256)
        assert 55 < counts.min() <= counts.max() < 155
    assert np.unique(found.addresses >> 8, return_counts=True)[1].max() <= 3


def test_the_order_of_a_seed_never_changes():
    """Checkpoints and shards on other machines depend on it."""
    settings = ScanSettings(AddressSet.of("127.0.0.0/8"), seed=7, shards=3, shard=1, max_targets=3)
    start = [("127.29.144.126", 784), ("127.12.110.69", 853), ("127.16.92.235", 784)]
    assert listed(settings) == [(ip_address(ip), port) for ip, port in start]
