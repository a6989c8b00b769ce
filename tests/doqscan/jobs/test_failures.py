"""A job that cannot succeed ends, and says why."""

import json
from contextlib import AsyncExitStack

import pytest

from blocklists.errors import DoqscanError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.background import beside
from doqscan.exclusions.settings import GateSettings
from doqscan.jobs.cluster import worker
from doqscan.jobs.cluster.distribute import SHARD, Machine, distribute
from doqscan.jobs.cluster.queue import Queue
from doqscan.jobs.job import Job
from doqscan.jobs.shard import Filing, file_scan
from scanner.settings import ScanSettings
from tests.inventories import rows, week
from tests.waiting import until
from verifier.settings import VerifySettings


@pytest.fixture(autouse=True)
def hasty(monkeypatch):
    monkeypatch.setattr(worker, "BACK_OFF_SECONDS", 0.05)
    monkeypatch.setattr(worker, "IDLE_SECONDS", 0.02)


async def until_rows(inventory, sql, expected):
    async def are_there():
        return await rows(inventory, sql) == expected

    await until(are_there, 60)


async def test_a_job_that_needs_a_contact_is_not_tried_again(inventory, doqscan, monkeypatch):
    attempts = []

    async def past_the_limit(*_):
        attempts.append(1)
        Gate().require_contact(257)

    monkeypatch.setattr(worker, "handlers", lambda *_: {"pages at a": past_the_limit})
    queue = Queue(inventory)
    await queue.put("pages at a", [{"campaign": 1, "round": 2}])
    queue.close()
    async with beside(worker.Worker(inventory, Machine("a")).run()):
        await until_rows(inventory, "SELECT final FROM job_failures", [(True,)])
    assert (attempts, await rows(inventory, "TABLE queue.pgqueuer")) == ([1], [])
    [failure] = json.loads(doqscan("status", "--json").stdout)["failures"]
    assert failure["job"] == "campaign 1, round 2 at a" and "needs --contact" in failure["cause"]


@pytest.mark.long
async def test_a_shard_fails_once_it_has_failed_on_every_worker(inventory, tmp_path):
    job = Job(
        ScanSettings(AddressSet.of("127.53.0.0/30")), VerifySettings(), GateSettings(allow_reserved=True), ()
    )
    lists = GateSettings(blocklists=[tmp_path / "missing.txt"])
    async with AsyncExitStack() as stack:
        gate = stack.enter_context(Gate(allow_reserved=True))
        scan_id = await file_scan(inventory, job, gate, Filing("here", week(0)))
        await stack.enter_async_context(
            beside(*(worker.Worker(inventory, Machine(name, lists=lists)).run() for name in "ab"))
        )
        await until_rows(inventory, "SELECT count(*) FROM workers", [(2,)])
        with pytest.raises(DoqscanError, match=r"scan 1, shard 0 has failed on every worker.*missing.txt"):
            await distribute(inventory, gate, scan_id, job)
    tried = "SELECT vantage, attempts >= 3 FROM job_failures ORDER BY 1"
    assert await rows(inventory, tried) == [("a", True), ("b", True)]
    assert await rows(inventory, f"SELECT FROM queue.pgqueuer WHERE entrypoint = '{SHARD}'") == []
