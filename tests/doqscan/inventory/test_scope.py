"""A week is complete only if it aims at the resolvers of the last complete week."""

from datetime import timedelta

from blocklists.sets import AddressSet
from doqscan.inventory.scans import create_scan
from doqscan.inventory.scope import Narrowing, accept_scope, narrowing_of
from doqscan.inventory.writing.counts import save_counts
from doqscan.inventory.writing.removal import remove_scan
from tests.inventories import address, new_scan, opt_out, record, rows, scan, week

EVERYONE = [1, 2, 3000, 3001, 3002]
SMALL = "127.9.0.0/21"


async def complete(inventory):
    return [each for (each,) in await rows(inventory, "SELECT complete FROM adoption_weekly")]


async def test_no_small_week_is_complete_until_the_scope_is_back(inventory):
    for number, covers in enumerate(["127.9.0.0/16"] * 2 + ["127.9.64.0/21"] * 3 + ["127.9.0.0/17"]):
        await scan(inventory, number, [] if covers.endswith("21") else EVERYONE, covers=covers)
    assert await rows(inventory, "SELECT doq, complete FROM adoption_weekly") == [
        *[(5, True)] * 2,
        *[(0, False)] * 3,
        (5, True),
    ]
    assert await narrowing_of(inventory, week(4) + timedelta(days=3)) == Narrowing(week(4), week(1), 5)
    assert await narrowing_of(inventory) is None


async def test_a_change_of_scope_is_accepted_once(inventory):
    await scan(inventory, 0, EVERYONE)
    assert await accept_scope(inventory) is None
    await scan(inventory, 1, [1, 2], covers=SMALL)
    accepted = await scan(inventory, 2, [1, 2], covers=SMALL)
    assert await accept_scope(inventory) == Narrowing(week(2), week(0), 3)
    await scan(inventory, 3, [1], covers=SMALL, partial=True)
    await scan(inventory, 4, [1, 2], covers=SMALL)
    for number in (5, 6):
        await scan(inventory, number, [1], covers="127.9.0.1")
    assert await complete(inventory) == [True, False, True, False, True, False, False]
    await remove_scan(inventory, accepted)
    assert await complete(inventory) == [True, *[False] * 5]


async def test_a_port_and_an_allowlist_are_part_of_the_scope(inventory):
    await scan(inventory, 0, [1, record(3000, port=784)])
    for number in (1, 2):
        await scan(inventory, number, [1], ports=[853])
    await scan(inventory, 3, [1], less=[3000], scope=AddressSet.of(SMALL))
    assert await complete(inventory) == [True, False, False, False]


async def test_blocking_costs_one_week_and_an_optout_none(inventory):
    await scan(inventory, 0, EVERYONE)
    for number in (1, 2):
        await scan(inventory, number, [1, 3000, 3001, 3002], less=[2])
    await scan(inventory, 3, [1], partial=True)
    for host in EVERYONE[2:]:
        await opt_out(inventory, host)
    await scan(inventory, 4, [1], covers=SMALL)
    assert await complete(inventory) == [True, False, True, False, True]


async def test_scans_of_earlier_versions_are_judged_by_the_bounds_of_their_coverage(inventory):
    await scan(inventory, 0, EVERYONE)
    for number in (1, 2):
        await scan(inventory, number, [1, 3000, 3001, 3002], less=[2])
    for number in (3, 4):
        await scan(inventory, number, [1], covers=SMALL)
    await inventory.pool.execute("UPDATE scans SET scope_id = NULL")
    assert await complete(inventory) == [True, False, True, False, False]


async def test_a_scan_covers_the_addresses_of_all_its_ports(inventory):
    only = {
        853: AddressSet.of(f"{address(1)}-{address(211)}"),
        784: AddressSet.of(f"{address(200)}-{address(240)}", "fd00::/126"),
        8853: AddressSet.of(*map(address, range(1000, 1012, 2))),
    }
    basics = {"vantage": "here", "started": week(0), "settings": {}, "seed": 1, "probes": ["initial"]}
    await create_scan(
        inventory, targets=only[853] | only[784] | only[8853], only=only, coverage=only, **basics
    )
    await new_scan(inventory, covers=SMALL, less=[1])
    sizes = "SELECT addresses, endpoints FROM scan_overview"
    assert await rows(inventory, sizes) == [(250, 262), (2047, 6141)]
    await inventory.pool.execute("UPDATE shards SET state = 'finished'")
    await save_counts(inventory)
    assert await rows(inventory, "SELECT covered_addresses FROM scans ORDER BY id") == [(250,), (2047,)]
    assert await rows(inventory, sizes) == [(250, 262), (2047, 6141)]


async def test_any_day_names_its_week(inventory):
    await scan(inventory, 0, [1, 2, 3])
    await opt_out(inventory, 3)
    await scan(inventory, 1, [1, 4])
    for days in (0, 3, 6):
        this, before = (week(number) + timedelta(days=days) for number in (1, 0))
        assert await rows(
            inventory, "SELECT fate, opted_out FROM fates($1, $2) ORDER BY ip", this, before
        ) == [
            ("stayed", False),
            ("gone", False),
            ("not_rescanned", True),
            ("appeared", False),
        ]
