"""The position keeps what is left to sweep, and only the responders that a resume could report again."""

import json

import pytest

from blocklists.errors import InputError
from blocklists.sets import AddressSet
from scanner.position import Position, is_at_end
from scanner.settings import ScanSettings
from scanner.silences import Silence
from scanner.targets.order import Order
from scanner.targets.stretches import Stretches


def order(seed=1):
    return Order(ScanSettings(AddressSet.of("127.0.0.0/24"), seed=seed))


def stored(position):
    return json.loads(json.dumps(position.to_json(order())))


def test_only_responders_whose_steps_may_be_swept_again_are_remembered():
    steps = (5, 20, 99, 100, 150)
    position = Position(
        120, 768, Stretches([(10, 30)]), reported={2 * n + 1 for n in steps}, accepted={*steps}
    )
    position.forget(before=100, kinds=2)
    again = Position.from_json(stored(position), order())
    assert (again.step, again.failed.within()) == (120, [(10, 30)])
    assert (again.reported, again.accepted) == ({41, 201, 301}, {20, 150})


def test_a_scan_is_at_its_end_only_with_nothing_failed_or_undecided():
    undecided = [Silence(stretches=Stretches([(700, 768)]))]
    positions = [(768, 768), (767, 768), (768, 768, Stretches([(1, 2)])), (768, 768, Stretches(), undecided)]
    assert [is_at_end(stored(Position(*each))) for each in positions] == [True, False, False, False]


@pytest.mark.parametrize(
    ("released", "failed", "unwatched"),
    [
        ({}, [], 0),
        ({"doubt": 40}, [(40, 100)], 0),
        ({"accepted": [-91, -90, 7]}, [(9, 11)], 0),
        ({"counters": {"dropped": 2, "retries": 1}, "lost": True}, [], 100),
    ],
)
def test_what_a_released_position_left_open_is_swept_again_or_unwatched(released, failed, unwatched):
    data = {
        "order": stored(Position(0, 768))["order"],
        "step": 100,
        "end": 768,
        "reported": [],
        "counters": {},
    }
    position = Position.from_json(data | released, order())
    assert (position.step, position.failed.within(), position.unwatched) == (100, failed, unwatched)


@pytest.mark.parametrize(
    "change",
    [
        *({"step": -1}, {"end": 769}, {"step": "x"}, {"counters": {"x": 1}}, {"reported": 3}),
        *({"failed": [[5, 4]]}, {"failed": [[0, 769]]}, {"failed": [1]}, {"accepted": [768]}),
        *({"silences": [[1]]}, {"silences": [[1, 1, False, False, False, False, [[-1, 3]]]]}),
        *(
            {"canaries": [each]}
            for each in (["x", 853, "zero"], ["::1", 0, "zero"], ["::1", 853, "x"], ["::1"])
        ),
    ],
)
def test_a_damaged_position_is_refused(change):
    with pytest.raises(InputError, match="damaged"):
        Position.from_json(Position(0, 768).to_json(order()) | change, order())


def test_the_position_of_another_scan_is_refused():
    with pytest.raises(InputError, match="another scan"):
        Position.from_json(Position(0, 768).to_json(order()), order(seed=2))
