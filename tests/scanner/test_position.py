"""The position trails the senders, and remembers only what a resume could report again."""

import json
from collections import deque

import pytest

from blocklists.errors import InputError
from blocklists.sets import AddressSet
from scanner.position import Position, is_at_end
from scanner.settings import ScanSettings
from scanner.targets.order import Order


def order(seed=1):
    return Order(ScanSettings(AddressSet.of("127.0.0.0/24"), seed=seed))


def test_a_step_is_passed_only_when_its_replies_are_in():
    position = Position(0, 768, reported={2 * 5, 2 * 150 + 1})
    position.note_sent(100, now=1.0)
    position.note_sent(200, now=2.0)
    position.settle(0.9, kinds=2)
    assert position.step == 0
    position.settle(1.5, kinds=2)
    again = Position.from_json(json.loads(json.dumps(position.to_json(order()))), order())
    assert (again.step, again.reported) == (100, {301})


@pytest.mark.parametrize(
    "change", [{"step": -1}, {"end": 769}, {"step": "x"}, {"counters": {"x": 1}}, {"reported": 3}]
)
def test_a_damaged_position_is_refused(change):
    with pytest.raises(InputError, match="damaged"):
        Position.from_json(Position(0, 768).to_json(order()) | change, order())


def test_the_position_of_another_scan_is_refused():
    with pytest.raises(InputError, match="another scan"):
        Position.from_json(Position(0, 768).to_json(order()), order(seed=2))


def test_an_accepted_step_stays_with_its_responders_until_its_probes_have_had_their_time():
    scouted = Order(ScanSettings(AddressSet.of("127.0.0.0/24"), seed=1, scout=True))
    position = Position(0, 256, reported={6 * 5, 6 * 9 + 5}, accepted=deque([5, 9, 200]))
    position.note_sent(100, now=1.0, place=1)
    position.note_sent(100, now=2.0, place=3)
    assert position.settle(1.5, kinds=6) == [5]
    stored = json.loads(json.dumps(position.to_json(scouted)))
    again = Position.from_json(stored, scouted)
    assert (again.step, list(again.accepted), again.reported) == (100, [9, 200], {59})
    assert position.settle(2.5, kinds=6) == [9]  # a resume would still send step 200 its SYN
    assert not is_at_end(stored | {"end": 100})
    with pytest.raises(InputError, match="damaged"):
        Position.from_json(stored | {"accepted": [156]}, scouted)


@pytest.mark.parametrize(("first", "outage"), [(10, False), (300, True)])
def test_responders_that_begin_too_late_for_chance_show_an_outage_even_after_a_resume(first, outage):
    position = Position(0, 768, reported={2 * step for step in range(first, first + 200, 10)}, doubt=0)
    position.note_sent(600, now=1.0)
    position.settle(2.0, kinds=2)
    again = Position.from_json(json.loads(json.dumps(position.to_json(order()))), order())
    assert (again.step, again.began_in_an_outage(kinds=2)) == (600, outage)
    again.return_to_doubt()
    assert (again.step, again.reported) == (0, position.reported)
