"""Picking targets, and saved sets."""

from collections import Counter

import pytest

from blocklists.errors import InputError
from doqscan.formats.places import Place
from doqscan.inventory.reading.targets import Criteria, load_target_set, pick_targets, save_target_set
from doqscan.inventory.writing.locations import fill_locations
from tests.inventories import address, opt_out, record, scan


@pytest.fixture
async def filled(inventory):
    """Hosts 0 to 39 meet the study's rule: 30 in three ASes in Europe, 8 in Asia, and 2 of unknown place."""
    await scan(inventory, 0, range(10))
    await scan(inventory, 2, range(5, 20))
    await scan(
        inventory, 3, [*range(40), record(1, 784), record(50, supports=[]), record(51, status="answered")]
    )
    places = {address(n): Place("DE", "EU", 64500 + n % 3) for n in range(30)}
    places |= {address(n): Place("JP", "AS", 64510 + n) for n in range(30, 38)}
    async with inventory.pool.acquire() as connection:
        await fill_locations(connection, places, None)
    return inventory


async def pick(inventory, **criteria):
    return (await pick_targets(inventory, Criteria(**criteria))).resolvers


async def test_the_default_is_the_studys_rule_with_one_endpoint_an_address(filled):
    assert [(row["ip"], row["port"]) for row in await pick(filled)] == [(address(n), 853) for n in range(40)]


async def test_stable_weeks_are_scanned_weeks(filled, caplog):
    assert [row["ip"] for row in await pick(filled, stable_weeks=3)] == [*map(address, range(5, 10))]
    assert await pick(filled, stable_weeks=4) == []
    assert "only 3 scanned" in caplog.text


async def test_the_seed_decides_and_a_pick_survives_the_loss_of_others(filled):
    picked = await pick(filled, count=5, seed=1)
    assert len(picked) == 5
    assert picked != await pick(filled, count=5, seed=2)
    await opt_out(filled, min({*map(address, range(40))} - {row["ip"] for row in picked}))
    assert picked == await pick(filled, count=5, seed=1)


async def test_counts_hold_for_each_group_and_each_as(filled, caplog):
    assert Counter(row["continent"] for row in await pick(filled, count=7, per="continent")) == {
        "EU": 7,
        "AS": 7,
    }
    assert not caplog.text
    capped = await pick(filled, count=7, per="continent", max_per_asn=2)
    assert Counter(row["continent"] for row in capped) == {"EU": 6, "AS": 7}
    assert max(Counter(row["asn"] for row in capped).values()) == 2
    assert "EU has 6" in caplog.text and "--max-per-asn 2 removed 24" in caplog.text


async def test_too_few_candidates_names_what_removed_how_many(filled, doqscan):
    await opt_out(filled, 5)
    done = doqscan("targets", "--count", 20, "--stable-weeks", 2, "--format", "list")
    assert len(done.stdout.split()) == 14
    assert (
        "14 of 20: the week of 2026-01-26 has 42 resolver addresses; opt-outs removed 1; "
        "all five protocols (dox) removed 1; status resolves removed 1; --stable-weeks 2 removed 25"
    ) in done.stderr


async def test_a_saved_set_outlives_later_scans_but_not_an_optout(filled, doqscan):
    picked = doqscan("targets", "--count", 3, "--save", "spring", "--format", "list").stdout.split()
    await scan(filled, 4, [77])
    await opt_out(filled, picked[0])
    assert doqscan("targets", "--saved", "spring", "--format", "list").stdout.split() == picked[1:]
    assert [row["record"]["ip"] for row in await load_target_set(filled, "spring")] == picked[1:]
    assert "--count does not apply" in doqscan("targets", "--saved", "spring", "--count", 1, status=2).stderr
    with pytest.raises(InputError, match="there are: spring"):
        await load_target_set(filled, "sprung")


async def test_a_saved_set_is_replaced_only_on_request(filled):
    few, all_ = Criteria(count=2), Criteria()
    for _ in range(2):
        await save_target_set(filled, "set", await pick_targets(filled, few), few)
    with pytest.raises(InputError, match="--replace"):
        await save_target_set(filled, "set", await pick_targets(filled, all_), all_)
    assert len(await load_target_set(filled, "set")) == 2
    await save_target_set(filled, "set", await pick_targets(filled, all_), all_, replace=True)
    assert len(await load_target_set(filled, "set")) == 40
