"""The sending loop against a kernel that is full, refuses, or is slow enough for the gate to change."""

import errno
from types import SimpleNamespace

import numpy as np
import pytest

from blocklists.sets import AddressSet
from scanner.errors import ScanError
from scanner.network.batches import Load
from scanner.processes.dispatch import dispatch

BASE = 127 << 24
NOTHING = AddressSet()


class Rig:
    """Is the batcher, the gate and the traffic at once. `results` are what the first sends return."""

    def __init__(self, results=(), template=None):
        self.path = SimpleNamespace(version=4, template=template, interface="eth0")
        self.results, self.excluded = list(results), NOTHING
        self.left, self.skipped, self.obstacles = [], [], []
        self.while_waiting = self.while_pacing = lambda: None

    def run(self):
        load = Load(
            np.arange(BASE, BASE + 10, dtype=np.uint32), np.zeros(10, np.uint16), np.zeros(10, np.uint64)
        )
        return dispatch(self, load, NOTHING, self, self)

    def load(self, load):
        self.hosts = (load.addresses - BASE).tolist()

    def send(self, start, count):
        sent = self.results.pop(0) if self.results else count
        self.left += self.hosts[start : start + max(sent, 0)]
        return sent

    def current(self):
        return self.excluded

    def turn(self, waiting):
        self.while_pacing()
        return min(waiting, 4)

    def on_unroutable(self, addresses):
        self.skipped += (addresses - BASE).tolist()

    def wait_out(self, obstacle, seconds):
        self.obstacles.append(obstacle)
        self.while_waiting()
        return len(self.obstacles) < 5

    on_sent = on_exclusions = lambda self, _: None


def test_a_full_queue_delays_probes_and_loses_none():
    rig = Rig([1, -errno.ENOBUFS, -errno.ENOBUFS, 2])
    assert rig.run()
    assert (rig.left, rig.obstacles) == (list(range(10)), ["full", "full"])


def test_a_failing_route_skips_only_its_target():
    rig = Rig([2, -errno.EHOSTUNREACH, -errno.EACCES])
    assert rig.run()
    assert (rig.left, rig.skipped) == ([0, 1, 4, 5, 6, 7, 8, 9], [2, 3])


def test_a_packet_socket_that_fails_stops_the_scan():
    with pytest.raises(ScanError, match="eth0: Network is down"):
        Rig([-errno.ENETDOWN], template=b"frame").run()


@pytest.mark.parametrize("wait", ["while_pacing", "while_waiting"])
def test_an_exclusion_made_during_a_wait_holds_for_the_very_next_batch(wait):
    rig = Rig([-errno.ENOBUFS] if wait == "while_waiting" else [])
    excluded = AddressSet.of("127.0.0.0-127.0.0.1", "127.0.0.7")
    setattr(rig, wait, lambda: setattr(rig, "excluded", excluded))
    assert rig.run()
    assert rig.left == [2, 3, 4, 5, 6, 8, 9]


def test_nothing_leaves_while_the_gate_is_paused():
    rig = Rig()
    rig.excluded = None
    assert not rig.run()
    assert (rig.left, set(rig.obstacles)) == ([], {"paused"})
