"""The inventory from Python."""

import re
import subprocess
import sys
from datetime import date
from pathlib import Path

import pytest

import doqscan
from doqscan.formats.places import Place
from doqscan.inventory.reading.targets import Criteria, pick_targets, save_target_set
from doqscan.inventory.writing.locations import fill_locations
from tests.inventories import address, opt_out, record, scan

DOCS = Path(__file__).parents[4] / "docs"


@pytest.fixture
async def filled(inventory):
    await scan(inventory, 0, [1, 2, 3])
    await scan(inventory, 1, [2, 3, record(4, 8853, supports=["dot"]), 5, 6])
    async with inventory.pool.acquire() as connection:
        places = {address(n): Place("DE" if n < 5 else "NL", "EU", 64500 + n) for n in range(1, 7)}
        await fill_locations(connection, places, None)
    await save_target_set(inventory, "all", await pick_targets(inventory, Criteria()), Criteria())
    await opt_out(inventory, 3)


def hosts(rows):
    return [row["ip"].packed[-1] for row in rows]


async def test_it_takes_the_commands_options_and_leaves_out_optouts(filled):
    async with doqscan.open_inventory() as inventory:
        assert hosts(await inventory.resolvers()) == [2, 4, 5, 6]
        assert hosts(await inventory.resolvers(week="2026-W02")) == [1, 2]
        assert hosts(await inventory.resolvers(country="de", protocol=["DoT"], port=8853)) == [4]
        assert hosts(await inventory.resolvers(asn="AS64502,64504", dox=True)) == [2]
        assert hosts(await inventory.targets()) == hosts(await inventory.targets(saved="all")) == [2, 5, 6]
        assert hosts(await inventory.targets(stable_weeks=2)) == [2]
        assert [row["country"] for row in await inventory.targets(count=1, per="country")] == ["DE", "NL"]
        assert [(row["week"], row["doq"]) for row in await inventory.trends()] == [
            (date(2026, 1, 5), 3),
            (date(2026, 1, 12), 5),
        ]
        assert [row["resolvers"] for row in await inventory.trends(by="port")] == [3, 4, 1]
        assert await inventory.sql("SELECT count(*), count(*) FROM scans") == [{"count": 2, "count_2": 2}]


async def test_it_refuses_to_write_and_names_a_bad_argument(filled, database_url, monkeypatch):
    monkeypatch.delenv("DOQSCAN_DB")
    async with doqscan.open_inventory(database_url) as inventory:
        for call, message in [
            (inventory.sql("DELETE FROM optouts RETURNING id"), "only reads"),
            (inventory.resolvers(country="Germany"), "ISO 3166"),
            (inventory.resolvers(week="soon"), "not a date"),
            (inventory.trends(by="scans; --"), "choose from port"),
            (inventory.targets(count=0), "count must be 1 or more"),
            (inventory.targets(saved="all", count=1), "as it was picked"),
        ]:
            with pytest.raises(doqscan.InputError, match=message):
                await call
        assert await inventory.sql("SELECT count(*) FROM active_optouts") == [{"count": 1}]


async def test_the_documented_example_ends_in_a_data_frame(filled, home):
    [example] = [
        code
        for code in re.findall(r"```python\n(.*?)```", (DOCS / "api.md").read_text(), re.S)
        if "InventoryFrames" in code
    ]
    printed = subprocess.check_output([sys.executable, "-c", example], text=True, cwd=home.parent)
    assert printed.split() == ["resolvers", "country", "DE", "2", "NL", "2"]
