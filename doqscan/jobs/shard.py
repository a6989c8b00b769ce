"""Scans one shard and verifies its responders as they come, into the inventory."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractContextManager, AsyncExitStack
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from blocklists.gate import Gate
from blocklists.sets import AddressSet
from blocklists.sources import Allowlists, union
from doqscan.background import beside
from doqscan.inventory.connection import Inventory
from doqscan.inventory.lease import leased
from doqscan.inventory.scans import create_scan, load_shard
from doqscan.inventory.writing.recorder import Recorder
from doqscan.jobs.designated import designated_before
from doqscan.jobs.job import Job
from doqscan.jobs.pipeline import Pipeline, Progress, Watcher
from doqscan.jobs.rate_share import RateShare
from scanner.plan import Plan, exclusions_now, make_plan
from scanner.scan import Scan
from scanner.settings import ScanSettings
from verifier.certificates.chain import Authorities


@dataclass(frozen=True)
class Filing:
    """How a new scan is entered in the inventory."""

    vantage: str
    started: date
    partial: bool = False
    stage: str | None = None  # of `weekly`


@dataclass(frozen=True)
class Display:
    """How a person is shown each scan: its plan first, and then its progress."""

    plan: Callable[[Plan, ScanSettings, Gate], None]
    progress: Callable[[Plan], AbstractContextManager[Watcher]]


async def check_job(job: Job, gate: Gate, position: dict[str, Any] | None = None) -> Scan:
    """The job's scan, ready to start. Raises what would stop it, so call it before filing a new one."""
    Authorities(job.verify.ca_file)
    gate.require_source_ips()
    scan = Scan(job.scan, gate, position, linger=True)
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
        scope=scan.targets - union([part for source, part in gate.parts() if isinstance(source, Allowlists)]),
        only=scan.only,
        coverage=coverage,
        probes=scan.probes,
        shards=scan.shards,
        joining=None if filing.stage else scan.shard,
        partial=filing.partial or scan.scout,
        scout_port=scan.scout_port if scan.scout else None,
        designated=await designated_before(inventory, job, allowed),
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
        recorder = await stack.enter_async_context(Recorder(inventory, scan_id, shard, vantage=vantage))
        if shared_rate:
            share = RateShare(inventory, scan_id, lambda part: scan.set_rate(part * shared_rate))
            scan.set_rate(shared_rate)
            await share.join()
            await stack.enter_async_context(beside(share.follow()))
        await Pipeline(job, gate, recorder, progress, watch).run(inventory, scan, stored)
        progress.finished = progress.update.done
        await recorder.finish("finished" if progress.finished else "interrupted")
    return progress
