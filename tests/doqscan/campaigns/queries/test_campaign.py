"""Campaigns on workers."""

import subprocess
from contextlib import ExitStack, contextmanager

import pytest

from doqscan.campaigns.queries.kind import Queries
from doqscan.campaigns.storage import cancel_campaign
from doqscan.jobs.cluster.campaign import round_kind, start_campaign, take_round
from doqscan.jobs.cluster.distribute import Machine
from doqscan.jobs.cluster.queue import Queue, payload_of
from doqscan.lab.hosts import Service
from tests.doqscan.campaigns.queries.rig import new_campaign
from tests.inventories import opt_out, rows
from tests.lab import DO53, Host, serving
from tests.waiting import until

IPS = [f"127.53.73.{number}" for number in range(1, 5)]
QUICK = {"protocols": ["doq", "do53_udp"], "timeout": 30}


@pytest.fixture(scope="module", autouse=True)
def hosts(sealed):
    with serving([Host(ip, protocols=DO53) for ip in IPS]):
        yield


@contextmanager
def worker(vantage, *more):
    with subprocess.Popen(["doqscan", "worker", "--vantage", vantage, *map(str, more)]) as process:
        try:
            yield process
        finally:
            process.terminate()


async def until_true(inventory, condition):
    await until(lambda: inventory.pool.fetchval(f"SELECT {condition}"), 120)


async def due_jobs(inventory, vantage="here"):
    queue = Queue(inventory)
    try:
        return [
            payload_of(job) for _ in range(3) if (job := await queue.take([round_kind(vantage, Queries())]))
        ]
    finally:
        queue.close()


@pytest.mark.long
async def test_each_vantage_point_runs_its_rounds_under_everyones_exclusions(inventory, doqscan, tmp_path):
    (tmp_path / "ours").write_text(IPS[0])
    (tmp_path / "theirs").write_text(IPS[1])
    schedule = ["--vantage", "a", "--vantage", "b", "--vantage", "unmanned", "--rounds", 2, "--every", "2s"]
    flags = ["--protocols", "doq", "--allow-reserved", "-b", "ours", "--timeout", 30]
    done = doqscan("measure", *IPS, "--distribute", *schedule, *flags)
    assert done.stdout.split() == ["campaign,vantage", "1,a", "1,b", "1,unmanned"]
    await opt_out(inventory, IPS[2])
    with worker("a"), worker("b", "-b", tmp_path / "theirs"):
        await until_true(inventory, "count(finished) = 4 FROM campaign_rounds")
    found = await rows(
        inventory, "SELECT vantage, host(ip), count(rcode) FROM samples GROUP BY 1, 2 ORDER BY 1, 2"
    )
    assert found == [("a", IPS[1], 2), ("a", IPS[3], 2), ("b", IPS[3], 2)]
    gaps = (
        "SELECT max(started) - min(started) >= '1.8s' FROM campaign_rounds WHERE round <= 2 AND vantage = $1"
    )
    assert [await rows(inventory, gaps, name) for name in "ab"] == [[(True,)]] * 2
    overview = "SELECT vantage, last_round, next_due IS NOT NULL FROM campaign_overview ORDER BY 1"
    assert await rows(inventory, overview) == [("a", 2, False), ("b", 2, False), ("unmanned", None, True)]


@pytest.mark.long
async def test_the_round_of_a_killed_worker_is_finished_with_nothing_measured_twice(inventory):
    # The last address is silent, so the round lasts long enough to be cut short.
    with ExitStack() as stack:
        stack.enter_context(serving([Host("127.53.73.9", service=Service.SILENT)]))
        options = {"protocols": ["doq"], "timeout": 2}
        await start_campaign(
            inventory, await new_campaign(inventory, [*IPS, "127.53.73.9"], **options), Queries()
        )
        with worker("here") as first:
            await until_true(inventory, "count(*) > 0 FROM samples")
            first.kill()
        assert await rows(inventory, "SELECT finished FROM campaign_rounds") == [(None,)]
        with worker("here"):
            await until_true(inventory, "finished IS NOT NULL FROM campaign_rounds")
    assert await rows(inventory, "SELECT count(*), count(DISTINCT ip) FROM samples") == [(5, 5)]


async def test_a_repeated_round_asks_only_for_what_is_missing(inventory, monkeypatch):
    campaign = await new_campaign(inventory, IPS, **QUICK)
    await start_campaign(inventory, campaign, Queries())
    payload = {"campaign": campaign.id, "round": 1}
    await take_round(inventory, Machine("here"), payload, Queries())
    await inventory.pool.execute(
        "UPDATE campaign_rounds SET finished = NULL; DELETE FROM samples WHERE port = 53"
    )
    added = []
    monkeypatch.setattr(
        "doqscan.inventory.writing.samples.SampleWriter.add", lambda _, samples: added.extend(samples)
    )
    await take_round(inventory, Machine("here"), payload, Queries())
    assert [sample["protocol"] for sample in added] == ["do53_udp"] * len(IPS)


async def test_overdue_rounds_do_not_run_in_a_burst(inventory):
    campaign = await new_campaign(inventory, IPS[:1], rounds=84, every=7200, **QUICK)
    await start_campaign(inventory, campaign, Queries())
    await inventory.pool.execute("UPDATE campaign_rounds SET due = due - interval '3 days'")
    [payload] = await due_jobs(inventory)
    for _ in range(2):
        await take_round(inventory, Machine("here"), payload, Queries())
    assert await due_jobs(inventory) == []
    waiting = "SELECT round, due - now() BETWEEN '110m' AND '2h' FROM campaign_rounds WHERE finished IS NULL"
    assert await rows(inventory, waiting) == [(2, True)]


async def test_a_cancelled_campaign_measures_and_schedules_nothing(inventory):
    campaign = await new_campaign(inventory, IPS, rounds=2, **QUICK)
    await start_campaign(inventory, campaign, Queries())
    await cancel_campaign(inventory, campaign.id)
    [payload] = await due_jobs(inventory)
    await take_round(inventory, Machine("here"), payload, Queries())
    assert await rows(inventory, "SELECT samples, next_due FROM campaign_overview") == [(0, None)]
    assert await due_jobs(inventory) == []
