"""The mix of hosts, and how it changes from week to week."""

from collections import Counter
from ipaddress import ip_address, ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocklists.errors import InputError
from doqscan.lab.hosts import BAIT, NETWORK
from doqscan.lab.misbehaving import MISBEHAVING
from doqscan.lab.population import MAX_HOSTS, population
from scanner.quic import DOQ_PORTS
from tests.lab import truth

sizes, seeds, weeks = st.integers(1, 120), st.integers(-5, 10**20), st.integers(0, 20)


def resolvers(hosts):
    return [line for host in hosts for line in truth(host)[:1] if line["status"] != "failed"]


@given(sizes, seeds, weeks)
def test_every_host_has_its_own_address_in_the_labs_network(size, seed, week):
    addresses = [host.ip for host in (*population(size, seed, week), *MISBEHAVING.values())] + [BAIT]
    assert len(set(addresses)) == len(addresses)
    assert all(ip_address(address) in ip_network(NETWORK) for address in addresses)


@given(sizes, seeds, weeks)
def test_each_week_some_hosts_leave_and_none_comes_back(size, seed, week):
    first, second, third = ({host.ip for host in population(size, seed, week + n)} for n in range(3))
    assert first - second and second - first
    assert len(second) >= len(first)
    assert not (first - second) & third


def test_the_seed_alone_decides_the_hosts():
    assert population(30, 7, 3) == population(30, 7, 3) != population(30, 8, 3)
    assert len(population(30, 7)) == 30
    assert population(0, 7, 5) == []


@pytest.mark.parametrize("size", [50, 500])
def test_most_resolvers_are_plain_and_about_a_quarter_are_dox(size):
    found = resolvers(population(size))
    plain = [
        r for r in found if (r["quic_version"], r["alpn"], r["lab"]["tls_version"]) == ("v1", "doq", "1.3")
    ]
    assert len(plain) / len(found) > 0.7
    assert 0.2 < sum(line["dox"] for line in found) / len(found) < 0.33


def test_the_default_lab_has_some_of_everything():
    hosts = population()
    lines, found = [line for host in hosts for line in truth(host)], resolvers(hosts)
    assert {line["port"] for line in found} == set(DOQ_PORTS)
    assert {line["quic_version"] for line in found} == {"v1", "v2", "draft-29", "draft-32", "draft-34"}
    assert {line["framing"] for line in found} == {"prefixed", "unprefixed"}
    assert {line["status"] for line in lines} == {"failed", "answered", "resolves"}
    assert {len(line["lab"]["probes"]) for line in lines} == {0, 1, 2, 3}
    for feature in ("zero_rtt", "new_token", "retry", "resumption", "amplification_limited"):
        assert {line[feature] for line in found} == {True, False}, feature
    assert max(Counter(line["certificate"]["sha256"] for line in found).values()) > 5


def test_the_default_probes_reach_every_resolver_in_every_week():
    for week in range(0, 30, 6):
        assert all("initial" in line["lab"]["probes"] for line in resolvers(population(week=week)))


def test_some_hosts_gain_protocols_as_the_weeks_pass():
    before = {host.ip: host for host in population()}
    assert any(
        host.protocols > before[host.ip].protocols for host in population(week=12) if host.ip in before
    )


@pytest.mark.parametrize("arguments", [(-1, 0, 0), (MAX_HOSTS + 1, 0, 0), (50, 0, 10**9)])
def test_a_lab_that_cannot_fit_is_refused(arguments):
    with pytest.raises(InputError):
        population(*arguments)


def test_one_host_in_fifty_moves_each_week_and_keeps_its_own_name():
    before, after = (
        {host.certificate.common_name: host.ip for host in population(200, 0, week)} for week in (3, 4)
    )
    own = (name for name in before.keys() & after.keys() if name.startswith("dns.host-"))
    assert sum(before[name] != after[name] for name in own) == 4
