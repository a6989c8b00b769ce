"""`db remove-scan` leaves the inventory as if the scan had never been."""

from functools import partial

import pytest

from blocklists.errors import InputError
from doqscan.formats.places import Place
from doqscan.inventory.lease import WEEKLY, Busy, leased
from doqscan.inventory.reading.selection import Filters
from doqscan.inventory.reading.targets import Criteria, load_target_set, pick_targets, save_target_set
from doqscan.inventory.reading.trends import TREND_VIEWS
from doqscan.inventory.writing.locations import fill_locations
from doqscan.inventory.writing.removal import remove_scan
from tests.inventories import address, import_files, rows, scan, suspect, week
from tests.waiting import until

WRONG = "ip,port,country,asn\n" + "".join(f"127.9.0.{host},853,FR,64999\n" for host in (1, 2, 3, 9))
PLACES = "SELECT country, asn FROM locations ORDER BY ip"


@pytest.fixture
def load(inventory, tmp_path):
    return partial(import_files, inventory, tmp_path)


async def locate(inventory, places):
    async with inventory.pool.acquire() as connection:
        await fill_locations(connection, {address(host): each for host, each in places.items()}, None)


async def released(inventory):
    """The server needs a moment to see that a lease's holder has left."""
    await until(lambda: inventory.pool.fetchval("SELECT count(*) = 0 FROM held_shards"), 30)


async def everything(inventory):
    tables = ("resolvers", "locations", "responders", "address_sets", "address_pieces", "scan_overview")
    return {
        name: sorted(await rows(inventory, f"TABLE {name}"), key=str)
        for name in (*TREND_VIEWS.values(), *tables)
    }


@pytest.mark.long
async def test_a_wrong_import_leaves_no_trace(inventory, load):
    for number, hosts in enumerate([[1, 2, 3, 4], [1, 2, 3], [1, 2]]):
        await scan(inventory, number, hosts, ports=[853] if number != 1 else [784])
    await locate(inventory, {1: Place("DE", "EU"), 2: Place("US", "NA", 64500, "Cloud", country_of_as=True)})
    before = await everything(inventory)
    wrong = await load(1, WRONG)
    await remove_scan(inventory, await load(5, [1], verified=False, port=853))
    spoiled = await everything(inventory)
    assert spoiled["churn_weekly"] != before["churn_weekly"]

    rehearsed = await remove_scan(inventory, wrong, rehearse=True)
    assert await everything(inventory) == spoiled
    assert await remove_scan(inventory, wrong) == rehearsed
    assert (rehearsed.resolvers, rehearsed.locations, rehearsed.week_before, rehearsed.week_after) == (
        4,
        4,
        4,
        3,
    )
    assert await everything(inventory) == before
    assert await rows(inventory, "SELECT week FROM counted_weeks JOIN scanned_weeks USING (week, stamp)") == [
        (week(number),) for number in range(3)
    ]
    assert await load(1, WRONG) == 6


async def test_what_others_said_of_a_place_takes_over(inventory, load):
    await scan(inventory, 0, [1, 2])
    wrong = await load(0, "ip,country\n127.9.0.1,FR\n127.9.0.2,FR\n")
    await load(0, "ip,country\n127.9.0.1,SE\n")
    await locate(inventory, dict.fromkeys((1, 2), Place("DE", "EU", 64500)))
    assert await rows(inventory, PLACES) == [("FR", 64500), ("FR", 64500)]
    await remove_scan(inventory, wrong)
    assert await rows(inventory, PLACES) == [("SE", 64500), ("DE", 64500)]


async def test_a_saved_set_keeps_the_targets_that_another_scan_verified(inventory):
    first, second = await scan(inventory, 0, [1]), await scan(inventory, 0, [1, 2])
    criteria = Criteria(Filters())
    await save_target_set(inventory, "all", await pick_targets(inventory, criteria), criteria)
    assert (await remove_scan(inventory, second)).saved_targets == {"all": 1}
    assert [(row["ip"], row["scan_id"]) for row in await load_target_set(inventory, "all")] == [
        (address(1), first)
    ]
    await remove_scan(inventory, first)
    assert await rows(inventory, "TABLE target_sets") == []


async def test_weekly_scans_a_week_again_whose_sweep_is_removed(inventory):
    recheck, sweep = [await scan(inventory, 0, [], settings={"stage": name}) for name in ("recheck", "sweep")]
    await suspect(inventory, 0)
    await remove_scan(inventory, sweep)
    assert await rows(inventory, "SELECT stage, suspect FROM weekly_runs") == [("recheck", True)]
    async with leased(inventory, WEEKLY, ""):
        with pytest.raises(Busy, match="scan 1 is running"):
            await remove_scan(inventory, recheck)
    await released(inventory)
    await remove_scan(inventory, recheck)
    assert await rows(inventory, "TABLE weekly_runs") == []


async def test_a_running_scan_is_refused_and_a_killed_one_is_not(inventory):
    scan_id = await scan(inventory, 0, [1], shards=2)
    await inventory.pool.execute("UPDATE shards SET state = 'running' WHERE shard = 1")
    async with leased(inventory, (scan_id, 1), ""):
        with pytest.raises(Busy, match="scan 1 is running"):
            await remove_scan(inventory, scan_id)
    await released(inventory)
    assert (await remove_scan(inventory, scan_id)).resolvers == 1


@pytest.mark.parametrize("scan_id", [0, 2, 10**30])
async def test_an_unknown_scan_is_named(inventory, scan_id):
    with pytest.raises(InputError, match=f"has no scan {scan_id};"):
        await remove_scan(inventory, scan_id)


async def test_the_command_shows_what_will_go_and_asks(inventory, load, doqscan):
    await scan(inventory, 0, [1])
    await load(0, WRONG)
    assert doqscan("db", "remove-scan", 2, input="", status=1).stderr.splitlines()[:5] == [
        "Scan 2 is an import of in, in the week of 2026-01-05.",
        "  It brought 4 resolvers.",
        "  It brought 4 locations.",
        "  The week's resolvers go from 4 to 1.",
        "Remove it? [y/N] ",
    ]
    doqscan("db", "remove-scan", 2, input="y\n")
    assert await rows(inventory, "SELECT id FROM scans") == [(1,)]
    doqscan("db", "remove-scan", 1, "--yes")
    assert await rows(inventory, "TABLE scans") == []
