"""Scans one shard and verifies its responders as they come, into the inventory."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.background import beside
from doqscan.inventory.connection import Inventory
from doqscan.inventory.lease import leased
from doqscan.inventory.scans import create_scan, load_shard
from doqscan.inventory.writing.recorder import Recorder
from doqscan.jobs.job import Job
from doqscan.jobs.rate_share import RateShare
from scanner.plan import exclusions_now, make_plan
from scanner.scan import Counters, Scan, Update
from verifier.certificates.chain import Authorities
from verifier.record import Endpoint
from verifier.verify import verify


@dataclass(frozen=True)
class Filing:
    """How a new scan is entered in the inventory."""

    vantage: str
    started: date
    partial: bool = False
    stage: str | None = None  # of `weekly`


@dataclass
class Progress:
    """Of one shard, since this process took it up. The counters include earlier attempts."""

    scan_id: int
    update: Update = field(default_factory=lambda: Update([], {}, Counters(), done=False))
    queued: int = 0  # endpoints that replied
    checked: int = 0  # those of them with a record
    finished: bool = False


Watcher = Callable[[Progress], None]


async def check_job(job: Job, gate: Gate, position: dict[str, Any] | None = None) -> Scan:
    """The job's scan, ready to start. Raises what would stop it, so call it before filing a new one."""
    Authorities(job.verify.ca_file)
    scan = Scan(job.scan, gate, position)
    await asyncio.to_thread(scan.check)
    return scan


async def file_scan(inventory: Inventory, job: Job, gate: Gate, filing: Filing) -> int:
    """Enters the scan with its coverage, or finds the one that this shard belongs to. Returns its id."""
    scan = job.scan
    allowed = scan.targets - exclusions_now(gate)
    coverage = {
        port: allowed if scan.only is None else allowed & scan.only.get(port, AddressSet())
        for port in scan.ports
    }
    whole = make_plan(scan.unsharded(), gate)
    return await create_scan(
        inventory,
        vantage=filing.vantage,
        started=filing.started,
        settings=job.to_json() | {"stage": filing.stage, "planned": whole.probes},
        seed=scan.seed,
        targets=scan.targets,
        only=scan.only,
        coverage=coverage,
        probes=scan.probes,
        shards=scan.shards,
        partial=filing.partial,
    )


async def run_shard(
    inventory: Inventory,
    scan_id: int,
    job: Job,
    gate: Gate,
    *,
    checked: Scan | None = None,
    vantage: str | None = None,
    watch: Watcher = lambda _: None,
    shared_rate: float = 0.0,
) -> Progress:
    """Continues the job's shard from its checkpoint. Raises Busy if another process is on it.

    `checked` is from `check_job`, and saves a second check if the shard starts at its beginning.
    With a `shared_rate`, all who work on this scan send that many probes a second between them.
    """
    shard, progress = job.scan.shard, Progress(scan_id)
    async with AsyncExitStack() as stack:
        busy = f"another process is working on scan {scan_id}, shard {shard}"
        await stack.enter_async_context(leased(inventory, (scan_id, shard), busy))
        stored = await load_shard(inventory, scan_id, shard)
        if stored.state == "finished":
            return replace(progress, finished=True)
        position = (stored.position or {}).get("scan")
        scan = checked if checked and not position else await check_job(job, gate, position)
        if shared_rate:
            scan.set_rate(shared_rate)
            share = RateShare(inventory, scan_id, shared_rate, scan.set_rate)
            await share.join()
            await stack.enter_async_context(beside(share.follow()))

        recorder = await stack.enter_async_context(Recorder(inventory, scan_id, shard, vantage=vantage))
        pipeline = _Pipeline(job, gate, scan, recorder, progress, watch)
        watch(progress)
        pipeline.save(position, stored.counters)
        pipeline.queue(Endpoint(*endpoint) for endpoint in stored.unverified)
        await pipeline.run()
        progress.finished = progress.update.done
        await recorder.finish("finished" if progress.finished else "interrupted")
    return progress


class _Pipeline:
    """A responder is stored before it is verified, so one that a crash cuts off is verified on resuming."""

    def __init__(
        self, job: Job, gate: Gate, scan: Scan, recorder: Recorder, progress: Progress, watch: Watcher
    ) -> None:
        self._job, self._gate, self._scan, self._recorder = job, gate, scan, recorder
        self._progress, self._watch = progress, watch
        self._stored_job = job.to_json()
        self._seen: set[Endpoint] = set()
        self._waiting: asyncio.Queue[Endpoint | None] = asyncio.Queue()

    def save(self, position: dict[str, Any] | None, counters: dict[str, Any]) -> None:
        self._recorder.checkpoint({"job": self._stored_job, "scan": position}, counters)

    def queue(self, endpoints: Iterable[Endpoint]) -> None:
        for endpoint in endpoints:
            if endpoint not in self._seen:
                self._seen.add(endpoint)
                self._waiting.put_nowait(endpoint)
        self._progress.queued = len(self._seen)

    async def run(self) -> None:
        records = verify(self._endpoints(), self._job.verify, self._gate)
        async with beside(self._discover()), aclosing(records):
            async for record in records:
                self._recorder.add_records([record.to_json()])
                self._progress.checked += 1
                self._watch(self._progress)

    async def _discover(self) -> None:
        async with aclosing(self._scan.updates()) as updates:
            async for update in updates:
                self._recorder.add_responders(update.responders)
                self._recorder.uncover(self._scan.uncovered)
                self.save(update.position, update.counters.to_json())
                self.queue(Endpoint(responder.ip, responder.port) for responder in update.responders)
                self._progress.update = update
                self._watch(self._progress)
        self._waiting.put_nowait(None)

    async def _endpoints(self) -> AsyncIterator[Endpoint]:
        while (endpoint := await self._waiting.get()) is not None:
            yield endpoint
