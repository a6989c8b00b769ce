"""Passes a shard's responders to the verifier as they come, and both to the recorder."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field, replace
from typing import Any

from blocklists.gate import Gate
from doqscan.background import beside
from doqscan.inventory.scans import StoredShard
from doqscan.inventory.writing.recorder import Recorder
from doqscan.jobs.designated import ask_targets
from doqscan.jobs.intake import Intake, Sorted, record_template
from doqscan.jobs.job import Job
from scanner.plan import make_plan
from scanner.scan import Counters, Scan, Update
from scanner.settings import ScanSettings
from verifier.bystanders import Ration
from verifier.settings import VerifySettings
from verifier.target import Target
from verifier.verify import Endpoints, verify


@dataclass
class Progress:
    """Of one shard, since this process took it up. The counters include earlier attempts."""

    scan_id: int
    update: Update = field(default_factory=lambda: Update([], {}, Counters(), done=False))
    queued: int = 0  # endpoints that replied, or that DDR gave
    checked: int = 0  # those of them with a record
    finished: bool = False


Watcher = Callable[[Progress], None]


def prefix_share(scan: ScanSettings, gate: Gate) -> tuple[float, bool]:
    """The verifier's part of `--prefix-rate` in one shard, and whether it must wait for the scan's end.

    The shards may all run at once, and the scan's own probes count too.
    """
    share = scan.prefix_rate / scan.shards
    fastest = make_plan(replace(scan, rate=0, bandwidth=None), gate).rate
    if not fastest:  # no limit, or no public target
        return share, False
    used = make_plan(scan, gate).rate / fastest
    return (share, True) if used > 0.5 else (share * (1 - used), False)


class Pipeline:
    """A responder is stored before it is verified, so one that a crash cuts off is verified on resuming."""

    def __init__(
        self, job: Job, gate: Gate, recorder: Recorder, intake: Intake, progress: Progress, watch: Watcher
    ) -> None:
        self._job, self._gate, self._recorder, self._intake = job, gate, recorder, intake
        self._progress, self._watch = progress, watch
        self._waiting: asyncio.Queue[Target | None] = asyncio.Queue()
        self._scanned = asyncio.Event()
        self._checkpoint: dict[str, Any] = {}
        self._counters: dict[str, Any] = {}

    async def run(
        self, scan: Scan, stored: StoredShard, ration: Ration, designated: Sequence[Target]
    ) -> None:
        """Goes on from `stored`. The `designated` endpoints are verified last, if the scan finishes."""
        self._checkpoint, self._counters = {"scan": None, **(stored.position or {})}, stored.counters
        self._save(job=self._job.to_json())
        self._pass_on(Sorted([each for end in stored.unverified if (each := self._intake.target(*end))]))
        rate, must_wait = await asyncio.to_thread(prefix_share, self._job.scan, self._gate)
        job = replace(self._job, verify=replace(self._job.verify, prefix_rate=rate))
        async with beside(self._discover(scan)):
            if must_wait:
                await self._scanned.wait()
            await self._verify(self._responders(), job.verify, ration)
        if not self._progress.update.done:
            return
        # These have not replied to a probe, so only a resolver among them is surveyed.
        settings = replace(job.verify, survey="resolvers")
        await self._verify(self._unseen(designated), settings, ration)
        if job.ask_ddr:
            async with aclosing(ask_targets(job, self._gate, self._checkpoint.get("asked", 0))) as batches:
                async for asked, targets in batches:
                    await self._verify(self._unseen(targets), settings, ration)
                    self._save(asked=asked)

    async def _discover(self, scan: Scan) -> None:
        async with aclosing(scan.updates()) as updates:
            async for update in updates:
                self._recorder.add_responders(update.responders)
                self._recorder.uncover(scan.uncovered)
                self._recorder.cover(update.covered)
                self._counters = update.counters.to_json()
                self._save(scan=update.position)
                self._progress.update = update
                self._pass_on(self._intake.sort(update.responders, time.monotonic()))
        self._pass_on(self._intake.sort([], math.inf))
        self._waiting.put_nowait(None)
        self._scanned.set()

    def _pass_on(self, responders: Sorted) -> None:
        for target in responders.targets:
            self._waiting.put_nowait(target)
        for reply, alike in responders.settled.items():
            self._recorder.add_alike(record_template(reply), alike)
        self._count(sum(map(len, responders.settled.values())))

    async def _responders(self) -> AsyncIterator[Target]:
        while (target := await self._waiting.get()) is not None:
            yield target

    def _unseen(self, designated: Iterable[Target]) -> list[Target]:
        return [
            replace(target, likely_name=new.likely_name or target.likely_name)
            for target in designated
            if (new := self._intake.target(target.ip, target.port))
        ]

    async def _verify(self, targets: Endpoints, settings: VerifySettings, ration: Ration) -> None:
        if targets == []:  # worker processes take a second to start
            return
        async with aclosing(verify(targets, settings, self._gate, ration)) as records:
            async for record in records:
                self._recorder.add_records([record.to_json()])
                self._intake.target(record.ip, record.port)  # it is new if the verifier followed DDR to it
                self._count(1)

    def _count(self, records: int) -> None:
        self._progress.queued = len(self._intake)
        self._progress.checked += records
        self._watch(self._progress)

    def _save(self, **changes: Any) -> None:
        self._checkpoint |= changes
        self._recorder.checkpoint(self._checkpoint, self._counters)
