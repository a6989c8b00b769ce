"""The probes beside the sweep stay within both rates, on a simulated clock."""

from collections import Counter, deque
from ipaddress import ip_address
from types import SimpleNamespace

import pytest

from blocklists.gate import Gate
from blocklists.sets import AddressSet
from scanner.plan import list_targets, plan_for
from scanner.processes.follow_ups import FollowUps
from scanner.processes.shared_state import SharedState
from scanner.settings import ScanSettings


def sweep(monkeypatch, network, canaries):
    """The packets to each /24 and the seconds, if every address in `canaries` is probed twice more."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr("scanner.processes.shared_state.time", clock)
    settings = ScanSettings(AddressSet.of(network), ports=(853,), probes=("initial",), rate=1000, seed=1)
    shared = SharedState.create(0, 0)
    shared.state.cost, shared.pacer.rate = 1, plan_for(settings, AddressSet()).rate
    follow_ups, owed, sent = FollowUps(shared, settings), deque(), Counter()
    left = deque(ip.packed for ip, _ in list_targets(settings, Gate(True)))
    while left or owed:
        while left and not shared.take(1):
            sent[(address := left.popleft())[2]] += 1
            owed += [address] * 2 * (ip_address(address) in canaries)
        while owed and follow_ups.admits(owed[0]):
            sent[owed.popleft()[2]] += 1
        clock.now += 0.001
    return sent, clock.now


def test_a_public_prefix_full_of_canaries_gets_no_more_than_the_prefix_rate(monkeypatch):
    sent, seconds = sweep(monkeypatch, "8.8.0.0/22", AddressSet.of("8.8.1.0/24"))
    assert sent == {0: 256, 1: 768, 2: 256, 3: 256}
    assert 80 < 768 / seconds <= 100


def test_they_count_as_probes_and_reserved_prefixes_cost_nothing_more(monkeypatch):
    sent, seconds = sweep(monkeypatch, "127.8.0.0/22", AddressSet.of("127.8.0.0/22"))
    assert sent.total() / seconds == pytest.approx(1000, rel=0.01)
