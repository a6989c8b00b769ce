"""Samples reach the inventory once, whatever happens to it."""

import asyncio
from asyncio.subprocess import PIPE

import pytest

from doqscan.inventory.database import open_inventory
from doqscan.inventory.errors import InventoryError
from doqscan.inventory.writing.samples import SampleWriter, load_spooled_samples
from doqscan.location import Location
from tests.doqscan.campaigns.queries.rig import new_campaign, sample
from tests.inventories import address, rows
from tests.postgres import BundledPostgres
from tests.waiting import until

COUNT = "SELECT count(*) FROM samples"


@pytest.fixture(scope="module")
def server():
    with BundledPostgres() as running:
        yield running


@pytest.fixture
async def fragile(server, home):
    """An inventory whose server the test may stop."""
    async with open_inventory(Location(server.new_database(), home)) as inventory:
        yield inventory


def spooled(inventory):
    return list(inventory.spool_dir.glob("samples/*.jsonl"))


def connection(number):
    return [sample(total=1, round=number).to_json()]


async def test_a_repeated_sample_is_stored_once(inventory):
    campaign = await new_campaign(inventory, [address(1)])
    for _ in range(2):
        async with SampleWriter(inventory, campaign.id, campaign.token) as writer:
            writer.add(connection(1))
    assert await rows(inventory, COUNT) == [(1,)]


@pytest.mark.long
async def test_samples_wait_on_disk_through_an_outage(server, fragile):
    campaign = await new_campaign(fragile, [address(1)])
    async with SampleWriter(fragile, campaign.id, campaign.token) as writer:
        writer.add(connection(1))
        await asyncio.to_thread(server.stop)
        writer.add(connection(2))
        await until(lambda: spooled(fragile))
        await asyncio.to_thread(server.start)
        writer.add(connection(3))
    assert await rows(fragile, COUNT) == [(3,)]
    assert spooled(fragile) == []


async def test_what_an_absent_database_missed_is_stored_later_and_in_no_other(server, fragile, inventory):
    campaign = await new_campaign(fragile, [address(1)])
    await new_campaign(inventory, [address(1)])
    with pytest.raises(InventoryError, match=r"they are in .*spool"):
        async with SampleWriter(fragile, campaign.id, campaign.token, patience=0.1) as writer:
            await asyncio.to_thread(server.stop)
            writer.add(connection(1))
            writer.add(connection(2))
    await asyncio.to_thread(server.start)
    with spooled(fragile)[0].open("ab") as file:
        file.write(b'[{"cut by a cra')
    await load_spooled_samples(inventory)
    assert await rows(inventory, COUNT) == [(0,)]
    async with open_inventory(fragile.location) as again:
        assert await rows(again, COUNT) == [(2,)]
    assert spooled(fragile) == []


@pytest.mark.long
async def test_a_measurement_outlasts_a_restart_of_the_database(server, fragile):
    closed_port = ["127.53.75.1:9", "--allow-reserved", "--protocols", "doq"]
    schedule = ["--rounds", "40", "--every", "0.1", "--format", "jsonl", "--db", fragile.url]
    run = await asyncio.create_subprocess_exec("doqscan", "measure", *closed_port, *schedule, stdout=PIPE)
    await run.stdout.readline()
    await asyncio.to_thread(server.restart, 1.5)
    rest, _ = await run.communicate()
    assert (run.returncode, len(rest.splitlines())) == (0, 39)
    assert await rows(fragile, "SELECT failure, count(*) FROM samples GROUP BY 1") == [("refused", 40)]
