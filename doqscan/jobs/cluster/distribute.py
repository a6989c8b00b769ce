"""Spreads a scan over workers: the coordinator's side and a worker's."""

import asyncio
import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from blocklists.errors import DoqscanError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from blocklists.sources import Source
from doqscan.background import beside
from doqscan.exclusions.gate import opened
from doqscan.exclusions.settings import GateSettings
from doqscan.inventory.connection import Inventory
from doqscan.inventory.driver import DATABASE_ERRORS, Connection
from doqscan.inventory.outage import outlasting
from doqscan.inventory.scans import load_shard
from doqscan.inventory.watched import Register
from doqscan.inventory.writing.coverage import narrow_scouted
from doqscan.jobs.cluster.queue import Queue, describe
from doqscan.jobs.job import Job
from doqscan.jobs.shard import run_shard
from doqscan.location import Location
from scanner.plan import make_plan

log = logging.getLogger(__name__)

SHARD = "shard"  # the kind of job
LOOK_SECONDS = 0.5
REMIND_SECONDS = 60.0


async def distribute(inventory: Inventory, gate: Gate, scan_id: int, job: Job) -> None:
    """Enqueues the unfinished shards and waits for them. Workers go on if this process ends."""
    await _share(inventory, scan_id, job, gate.current())
    payloads = [{"scan": scan_id, "shard": shard} for shard in range(job.scan.shards)]
    names = list(map(describe, payloads))
    await inventory.queries.forget_failures(inventory.pool, jobs=names)  # the cause may have been mended
    queue = Queue(inventory)
    left, remind_at = None, 0.0
    try:
        async with beside(_keep_sharing(inventory, gate, scan_id, job)):
            while shards := await outlasting(
                inventory, lambda: inventory.fetch("unfinished_shards", scan_id=scan_id)
            ):
                if failure := await inventory.queries.final_failure(inventory.pool, jobs=names):
                    raise DoqscanError(
                        "{job} has failed on every worker, last at {vantage}: {cause}".format(**failure)
                    )
                if len(shards) != left or time.monotonic() > remind_at:
                    # Again and again, since a restored backup has no queue.
                    await queue.put(SHARD, [payloads[shard] for (shard,) in shards])
                    left, remind_at = len(shards), time.monotonic() + REMIND_SECONDS
                    log.info(
                        "scan %d: waiting for workers, with %d of %d shards left",
                        scan_id,
                        left,
                        job.scan.shards,
                    )
                await asyncio.sleep(LOOK_SECONDS)
    finally:
        queue.close()
    await narrow_scouted(inventory)  # the last worker may be at it still, or may have died
    await inventory.queries.forget_orders(inventory.pool, scan_id=scan_id)


async def _share(inventory: Inventory, scan_id: int, job: Job, excluded: AddressSet | None) -> None:
    packed = None if excluded is None else excluded.to_bytes()
    await inventory.queries.give_orders(inventory.pool, scan_id=scan_id, job=job.to_json(), excluded=packed)


async def _keep_sharing(inventory: Inventory, gate: Gate, scan_id: int, job: Job) -> None:
    shared: object = gate  # nothing that `current` can return, so the first look shares
    while True:
        if (excluded := gate.current()) is not shared:
            with suppress(*DATABASE_ERRORS):
                async with asyncio.timeout(10):
                    await _share(inventory, scan_id, job, excluded)
                shared = excluded
        await asyncio.sleep(LOOK_SECONDS / 2)


class CoordinatorExclusions(Register):
    """What the coordinator's own files and flags exclude."""

    def __init__(self, location: Location, scan_id: int) -> None:
        super().__init__(location)
        self._scan_id = scan_id

    async def read(self, inventory: Inventory, connection: Connection) -> None:
        row = await inventory.queries.exclusions_since(
            connection, scan_id=self._scan_id, revision=self._stamp or 0
        )
        if row and row["paused"]:
            raise DoqscanError("the coordinator cannot read its exclusions; see the log of `doqscan weekly`")
        if row and row["excluded"]:
            self._addresses, self._stamp = AddressSet.from_bytes(row["excluded"]), row["revision"]


@dataclass(frozen=True)
class Machine:
    """What a worker decides for itself, whatever the coordinator's own machine has."""

    vantage: str
    send_path: Mapping[str, Any] = field(default_factory=dict)  # fields of ScanSettings
    verifying: Mapping[str, Any] = field(default_factory=dict)  # fields of VerifySettings
    lists: GateSettings = field(default_factory=GateSettings)  # only its files and source addresses count

    async def gate_for(self, ordered: GateSettings, location: Location, *sources: Source) -> Gate:
        """The gate of a job, with this machine's lists and source addresses in place of the coordinator's."""
        here = replace(
            ordered,
            blocklists=self.lists.blocklists,
            allowlists=self.lists.allowlists,
            column=self.lists.column,
            source_ip=self.lists.source_ip,
        )
        return await asyncio.to_thread(here.build, location, sources)


async def take_shard(inventory: Inventory, machine: Machine, payload: Mapping[str, Any]) -> None:
    scan_id, shard = payload["scan"], payload["shard"]
    orders = await inventory.queries.standing_orders(inventory.pool, scan_id=scan_id)
    if orders is None:
        log.info("scan %d is finished, or a later one has taken its place", scan_id)
        return
    stored = await load_shard(inventory, scan_id, shard)
    job = Job.of(replace(stored, settings=orders, position=None), shard)
    job = job.scanning(pcap=None, max_runtime=None, **machine.send_path)
    job = replace(job, verify=replace(job.verify, **machine.verifying))
    gate = await machine.gate_for(
        job.gate, inventory.location, CoordinatorExclusions(inventory.location, scan_id)
    )
    async with opened(gate):
        rate = make_plan(job.scan.unsharded(), gate).rate
        await run_shard(inventory, scan_id, job, gate, vantage=machine.vantage, shared_rate=rate)
