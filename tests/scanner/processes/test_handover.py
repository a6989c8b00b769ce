"""The queue of accepted addresses, from the receiver to the senders."""

import pytest

from scanner.processes.handover import Handover
from scanner.processes.shared_state import SharedState
from scanner.targets.stretches import Stretches


@pytest.fixture
def shared():
    return SharedState.create(0, 10)


def test_more_than_the_shared_queue_holds_arrive_in_order(shared):
    handover, arrived = Handover(shared, wait=1), []
    handover.add(list(range(150_000)))
    for _ in range(20):
        handover.advance(0, 0)
        arrived += shared.claim_accepted(shared.tallies[0], 9000)
    assert arrived == list(range(150_000))


def test_a_place_is_passed_only_when_every_sender_has_finished_with_it(shared):
    handover = Handover(shared, wait=1)
    handover.add([7, 8, 9])
    handover.advance(0, 0)
    slow, fast = shared.tallies[:2]
    claims = [shared.claim_accepted(tally, 1) for tally in (fast, slow, fast, fast)]
    assert (claims, shared.probed_up_to()) == ([[7], [8], [9], []], 1)
    shared.claim_accepted(slow, 1)
    assert shared.probed_up_to() == 3


def test_it_ends_a_cooldown_after_the_last_syn_once_all_are_taken(shared):
    handover, tally = Handover(shared, wait=3), shared.tallies[0]
    shared.claim(tally, 10, Stretches([(0, 10)]))
    handover.advance(heard_until=50, now=50)
    shared.claim(tally, 10, Stretches([(0, 10)]))
    handover.advance(heard_until=59, now=60)
    handover.advance(heard_until=62.9, now=70)
    assert handover.add([4]) == [4]
    handover.advance(heard_until=63, now=70)
    assert (handover.add([5]), shared.more_may_be_accepted()) == ([], True)
    assert (shared.claim_accepted(tally, 9), shared.more_may_be_accepted()) == ([4], False)


def test_senders_claim_only_the_stretches_of_their_sweep(shared):
    stretches, tally = Stretches([(1, 4), (8, 10)]), shared.tallies[0]
    claims = [(shared.claim(tally, 2, stretches), shared.sent_up_to()) for _ in range(4)]
    assert claims == [((1, 3), 1), ((3, 4), 3), ((8, 10), 8), (None, 10)]
