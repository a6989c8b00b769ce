"""Storing a run's results, on good days and bad."""

import asyncio
import signal

import pytest

from blocklists.errors import InputError
from blocklists.sets import AddressSet
from doqscan.inventory.database import open_inventory
from doqscan.inventory.errors import InventoryError
from doqscan.inventory.scans import known_endpoints, load_shard
from doqscan.inventory.writing import outbox
from doqscan.inventory.writing.recorder import Recorder
from doqscan.location import Location
from tests.inventories import NETWORK, address, new_scan, record, responder, rows, scan
from tests.waiting import until

STORED = "SELECT (SELECT count(*) FROM responders), (SELECT count(*) FROM verifications), state FROM shards"


@pytest.fixture
def fragile(postgres):
    """A server of this test's own."""
    with type(postgres)() as server:
        yield server


async def spooled(home):
    return any(path.stat().st_size for path in home.glob("spool/*.jsonl"))


@pytest.mark.long
async def test_results_are_stored_while_the_scan_runs(inventory):
    async with Recorder(inventory, await new_scan(inventory)) as recorder:
        recorder.add_responders([responder(1)])
        recorder.add_records([record(1)])
        await until(lambda: inventory.pool.fetchval("SELECT doq FROM adoption_weekly"), 30)
        assert await rows(inventory, STORED) == [(1, 1, "running")]
    assert await rows(inventory, STORED) == [(1, 1, "interrupted")]


async def test_a_resumed_shard_gets_its_state_back_and_repeats_are_stored_once(inventory):
    only = {port: AddressSet.of(address(port)) for port in (784, 853, 8853)}
    scan_id = await new_scan(inventory, only=only, settings={"rate": 5}, seed=2**64 - 1)
    async with Recorder(inventory, scan_id) as recorder:
        recorder.add_responders(map(responder, [1, 1, 2, 3]))
        recorder.add_records([record(1), record(3, status="failed", failure="local_error")])
        recorder.checkpoint({"at": 9}, {"sent": 9})
    shard = await load_shard(inventory, scan_id, 0)
    assert (shard.settings, shard.targets, shard.only) == ({"rate": 5}, AddressSet.of(NETWORK), only)
    assert (shard.position, shard.counters, shard.state) == ({"at": 9}, {"sent": 9}, "interrupted")
    assert list(shard.unverified) == [(address(2), 853), (address(3), 853)]

    async with Recorder(inventory, scan_id) as recorder:
        recorder.add_responders(map(responder, [3, 4]))
        recorder.add_records(map(record, [1, 2, 3, 4]))
        await recorder.finish("finished")
    assert await rows(inventory, STORED) == [(4, 5, "finished")]
    assert list((await load_shard(inventory, scan_id, 0)).unverified) == []


@pytest.mark.parametrize("scan_id", [5, -1, 10**30])
async def test_an_unknown_scan_is_bad_input(inventory, scan_id):
    with pytest.raises(InputError, match="no scan"):
        await load_shard(inventory, scan_id, 0)


async def test_only_shards_of_the_same_unfinished_scan_join(inventory):
    ids = await asyncio.gather(*(new_scan(inventory, shards=2) for _ in range(3)))
    assert len(set(ids)) == 1
    others = [{"seed": 2}, {"number": 1}, {"ports": [853]}, {"probes": ["zero"]}, {"covers": "127.9.0.0/17"}]
    for other in others:
        assert await new_scan(inventory, shards=2, **other) != ids[0]
    for shard in (0, 1):
        assert await scan(inventory, 0, [], shards=2, shard=shard) == ids[0]
    assert await new_scan(inventory, shards=2) != ids[0]
    assert await new_scan(inventory) != await new_scan(inventory)


async def test_known_endpoints_are_those_ever_verified(inventory):
    await scan(inventory, 0, [1, record(2, 784), record(3, status="failed")])
    await scan(inventory, 1, [record("2001:db8::1")])
    assert await known_endpoints(inventory) == {
        784: AddressSet.of(address(2)),
        853: AddressSet.of(address(1), "2001:db8::1"),
    }


async def test_any_text_from_a_host_can_be_stored(inventory):
    names = ["a\0b", "\ud800", "'); DROP TABLE scans; --", "\\u0000"]
    await scan(inventory, 0, [record(1, certificate={"names": names}, idle_timeout=float("inf"))])
    assert await rows(inventory, "SELECT names FROM resolver_details") == [
        (["a\\x00b", "\\ud800", *names[2:]],)
    ]


async def test_an_earlier_attempt_cannot_move_the_state_of_a_later_one(inventory):
    scan_id = await new_scan(inventory)
    async with Recorder(inventory, scan_id) as presumed_dead, Recorder(inventory, scan_id) as successor:
        await successor.finish("finished")
        presumed_dead.add_responders([responder(1)])
    assert await rows(inventory, STORED) == [(1, 0, "finished")]


@pytest.mark.long
async def test_a_crash_of_the_database_loses_nothing(fragile, home):
    async with open_inventory(Location(fragile.url, home)) as inventory:
        scan_id = await new_scan(inventory)
        async with Recorder(inventory, scan_id) as recorder:
            recorder.add_responders(map(responder, range(100)))
            await until(lambda: inventory.pool.fetchval("SELECT count(*) FROM responders"), 30)
            fragile.stop(signal.SIGQUIT)
            recorder.add_responders(map(responder, range(100, 200)))
            await until(lambda: spooled(home), 30)
            recorder.add_records(map(record, range(200)))
            await asyncio.gather(recorder.finish("finished"), asyncio.to_thread(fragile.start))
        assert await rows(inventory, STORED) == [(200, 200, "finished")]
    assert not await spooled(home)


@pytest.mark.long
async def test_what_a_vanished_database_missed_is_loaded_later_and_only_there(fragile, database_url, home):
    async with open_inventory(Location(fragile.url, home)) as inventory:
        scan_id = await new_scan(inventory)
        async with Recorder(inventory, scan_id, patience=0.2) as recorder:
            fragile.stop()
            recorder.add_responders([responder(1), responder("2001:db8::1")])
            recorder.add_records([record(1, certificate={"names": ["\0"]})])
            recorder.uncover(AddressSet.of(address(7)))
            with pytest.raises(InventoryError, match="spool"):
                await recorder.finish("finished")
    with next(home.glob("spool/*")).open("ab") as file:
        file.write(b'{"cut short')

    for _ in range(2):  # the second time, it has a scan with the same id
        async with open_inventory(Location(database_url, home)) as another:
            await new_scan(another)
            assert await rows(another, "TABLE responders") == []
    fragile.start()
    async with open_inventory(Location(fragile.url, home)) as inventory:
        assert await rows(inventory, STORED) == [(2, 1, "finished")]
        assert await rows(inventory, "SELECT scan_covers(1, $1, 853)", address(7)) == [(False,)]
    assert not await spooled(home)


async def test_a_database_that_hangs_and_a_second_ctrl_c_lose_nothing(inventory, home):
    recorder = Recorder(inventory, await new_scan(inventory))
    async with recorder, inventory.pool.acquire() as blocker, blocker.transaction():
        await blocker.execute("LOCK responders")
        recorder.add_responders([responder(1)])
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(recorder.finish("interrupted"), 0.3)
    assert await spooled(home)
    assert list((await load_shard(inventory, 1, 0)).unverified) == [(address(1), 853)]


@pytest.mark.long
async def test_a_store_that_hangs_is_tried_again(inventory, home, monkeypatch):
    monkeypatch.setattr(outbox, "STORE_SECONDS", 1.0)
    async with Recorder(inventory, await new_scan(inventory)) as recorder:
        async with inventory.pool.acquire() as blocker, blocker.transaction():
            await blocker.execute("LOCK responders")
            recorder.add_responders([responder(1)])
            await until(lambda: spooled(home), 30)
        await recorder.finish("finished")
    assert await rows(inventory, STORED) == [(1, 0, "finished")]
