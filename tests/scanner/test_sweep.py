"""What a sweep tells the judge of the path about its senders."""

from blocklists.sets import AddressSet
from scanner.canaries import Canaries
from scanner.monitor import PathMonitor
from scanner.position import Position
from scanner.processes.receiver import Report
from scanner.settings import ScanSettings
from scanner.sweep import Sweep
from scanner.targets.order import Order


def test_all_that_any_sender_may_have_sent_fails_and_only_what_all_have_sent_is_passed():
    settings, position = ScanSettings(AddressSet.of("127.0.0.0/24"), seed=1), Position(0, 768)
    sweep = Sweep(Order(settings), position, PathMonitor(settings, position, Canaries(), 0), 0)
    slow, fast = sweep.shared.tallies[:2]
    for tally in (fast, slow, fast, fast):
        sweep.shared.claim(tally, 10, sweep.stretches)
    sweep.note_sent(1)
    sweep.add(Report(heard_until=4))
    sweep.settle()
    assert (position.step, position.furthest) == (10, 10)
    sweep.add(Report(heard_until=5, dropped=1))
    assert position.failed.within() == [(10, 40)]
