import pickle
from ipaddress import IPv4Address, IPv6Address, ip_address

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocklists.addresses import Interval
from blocklists.errors import InputError
from blocklists.reserved import RESERVED
from blocklists.sets import AddressSet
from blocklists.spans import integers, unpack

# Small windows around every place where arithmetic carries, wraps or ends in zero bytes.
WINDOWS = [
    (4, 0),
    (4, 2**31 - 20),
    (4, 2**32 - 40),
    (6, 0),
    (6, 2**64 - 20),
    (6, 2**127 - 20),
    (6, 2**128 - 40),
]
UNIVERSE = [(version, base + offset) for version, base in WINDOWS for offset in range(40)]


@pytest.fixture(scope="module", autouse=True)
def small_slices():
    """So that these small sets are worked on in several parts, as large ones are."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("blocklists.spans._SLICE", 2)
        yield


@st.composite
def interval(draw):
    version, base = draw(st.sampled_from(WINDOWS))
    first, last = sorted(draw(st.tuples(st.integers(0, 39), st.integers(0, 39))))
    return Interval(version, base + first, base + last)


intervals = st.lists(interval(), max_size=12)


def members(entries):
    return {(version, number) for version, first, last in entries for number in range(first, last + 1)}


def address(version, number):
    return IPv4Address(number) if version == 4 else IPv6Address(number)


@given(intervals, intervals)
def test_algebra_agrees_with_python_sets(left, right):
    a, b = AddressSet.from_intervals(left), AddressSet.from_intervals(right)
    x, y = members(left), members(right)
    for ours, expected in ((a | b, x | y), (a & b, x & y), (a - b, x - y)):
        assert members(ours.intervals()) == expected
        assert ours == AddressSet.from_intervals(Interval(version, n, n) for version, n in expected)
        assert ours.size == len(expected)
        assert bool(ours) == bool(expected)
    assert (~a).size == 2**32 + 2**128 - len(x)
    assert (a == b) == (x == y)


@given(intervals)
def test_membership_agrees_one_by_one_and_in_batches(entries):
    addresses, expected = AddressSet.from_intervals(entries), members(entries)
    assert {item for item in UNIVERSE if address(*item) in addresses} == expected
    for version, spans in ((4, addresses.v4), (6, addresses.v6)):
        family = [item for item in UNIVERSE if item[0] == version]
        batch = unpack(b"".join(address(*item).packed for item in family), version)
        assert spans.contains(batch).tolist() == [item in expected for item in family]


@given(intervals)
def test_ranks_count_through_the_set_in_order(entries):
    addresses = AddressSet.from_intervals(entries)
    ranked = [
        (version, number)
        for version, spans in ((4, addresses.v4), (6, addresses.v6))
        for number in integers(spans.at(np.arange(spans.size, dtype=np.uint64)))
    ]
    assert ranked == sorted(members(entries))


@given(intervals)
def test_a_set_survives_storage_and_respelling(entries):
    addresses = AddressSet.from_intervals(entries)
    assert AddressSet.from_bytes(addresses.to_bytes()) == addresses
    assert pickle.loads(pickle.dumps(addresses)) == addresses
    assert AddressSet.of(*addresses.networks()) == addresses
    assert AddressSet.of(*addresses.addresses()) == addresses


def test_a_hitlist_is_held_once_however_often_it_is_filtered():
    hitlist = AddressSet.of(*(f"2a00:{number}::1" for number in range(9)))
    assert hitlist.v6.first is hitlist.v6.last
    assert (hitlist - RESERVED).v6 is hitlist.v6


def test_a_damaged_stored_set_is_refused():
    with pytest.raises(InputError, match="damaged"):
        AddressSet.from_bytes(AddressSet.of("127.0.0.1").to_bytes()[:-3])


def test_a_mapped_address_is_its_ipv4_address():
    assert ip_address("::ffff:127.10.0.1") in AddressSet.of("127.10.0.0/24")


def test_the_reserved_ranges_leave_the_public_internet():
    assert (AddressSet.of("0.0.0.0/0") - RESERVED).size == 3_702_257_664
    assert (AddressSet.of("::/0") - RESERVED).size == 2**125 - 2**105 - 2**96 - 2**112 - 2**80 - 2**108
