"""The memory of who has replied."""

import random

from scanner.matching.recent import Recent


def test_each_key_has_its_last_number_until_eight_generations_have_passed():
    chance, recent, model = random.Random(1), Recent(generation=100), {}
    keys = [0, 2**64 - 1, *chance.sample(range(1, 10_000), 300)]
    for number in (1 << turn % 100 for turn in range(800)):
        key = chance.choice(keys)
        assert recent.get(key) == model.get(key)
        recent.put(key, number)
        model[key] = number
    assert {key: recent.get(key) for key in model} == model
    for key in range(10_000, 10_900):
        recent.put(key, 0)
    assert {recent.get(key) for key in model} == {None}
    assert {recent.get(key) for key in range(10_100, 10_900)} == {0}
