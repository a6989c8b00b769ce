"""Takes a shard from its first probe to a verdict on each responder, and on each known resolver."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Iterable
from contextlib import aclosing
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from blocklists.addresses import format_range
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.background import beside
from doqscan.inventory.connection import Inventory
from doqscan.inventory.quota import StoredQuota
from doqscan.inventory.scans import StoredShard, remembered_names, scouted_so_far
from doqscan.inventory.writing.recorder import Recorder
from doqscan.jobs.designated import ask_targets, designated_left
from doqscan.jobs.intake import Intake, record_template
from doqscan.jobs.job import Job
from doqscan.jobs.known import known_in_shard
from doqscan.jobs.verifying import VerifyQueue
from scanner.plan import make_plan
from scanner.scan import Scan
from scanner.settings import ScanSettings
from scanner.updates import Counters, Update
from verifier.doubts import is_silence, lacks_survey
from verifier.record import Endpoint, Record
from verifier.target import Target

log = logging.getLogger(__name__)

_QUEUED_AT_A_TIME = 5000
_MAX_LEFT_OUT = 200  # ranges in a checkpoint


@dataclass
class Progress:
    """Of one shard, since this process took it up. The counters include earlier attempts."""

    scan_id: int
    update: Update = field(default_factory=lambda: Update([], {}, Counters(), done=False))
    queued: int = 0  # endpoints that replied, that DDR gave, or that are known and did not reply
    checked: int = 0  # those of them with a verdict
    finished: bool = False

    @property
    def backlog(self) -> int:
        return max(self.queued - self.checked, 0)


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
    """A responder is stored at once, and its silence only when it has been asked twice.

    So whoever a crash cuts off, in either try, is a responder with no record, and a resume takes it up.
    """

    def __init__(self, job: Job, gate: Gate, recorder: Recorder, progress: Progress, watch: Watcher) -> None:
        self._job, self._gate, self._recorder = job, gate, recorder
        self._progress, self._watch = progress, watch
        self._uncovered: AddressSet | None = None
        self._missed: set[Endpoint] = set()

    async def run(self, inventory: Inventory, scan: Scan, stored: StoredShard) -> None:
        """Goes on from `stored`. Endpoints that did not reply are asked only if the sweeps cover it all."""
        job, scan_id = self._job, self._progress.scan_id
        known = await known_in_shard(inventory, scan_id, job.scan)
        scan.canaries.expect(endpoint for endpoint, each in known.items() if each.recent)
        self._quota = StoredQuota(inventory, scan_id, job.verify)
        share, must_wait = await asyncio.to_thread(prefix_share, job.scan, self._gate)
        abilities = {endpoint: each.abilities for endpoint, each in known.items()}
        settings = replace(job.verify, prefix_rate=share)
        self._queue = VerifyQueue(settings, self._gate, self._quota, self._conclude, abilities, must_wait)
        names = await remembered_names(inventory, job.scan.targets)
        self._intake = Intake(job.scan, self._queue.waiting, names, (e for e in known if not known[e].judged))
        designated = await designated_left(inventory, scan_id, job)
        self._scouted = await scouted_so_far(inventory, scan_id)
        self._checkpoint: dict[str, Any] = {"scan": None, **(stored.position or {})}
        # `recall` must know that the replies of this shard were sent only once.
        self._save(job=job.to_json(), partial_hello=True)
        await self._admit(Target(*endpoint) for endpoint in stored.unverified)
        verified, ended = asyncio.Event(), asyncio.Event()
        async with beside(self._follow(scan, verified, ended)):
            await self._queue.drain(self._quota.offers)
            verified.set()
            if self._progress.update.done:
                await self._ask_those_without_a_reply(designated, scan.uncovered)
            scan.stop()
            await ended.wait()
        self._progress.checked = self._intake.count  # whoever is left has been excluded meanwhile
        self._save()

    async def _follow(self, scan: Scan, verified: asyncio.Event, ended: asyncio.Event) -> None:
        """A reply after the cooldown counts until all are `verified`. Later, nobody would verify it."""
        async with aclosing(scan.updates()) as updates:
            async for update in updates:
                responders = [] if verified.is_set() else update.responders
                self._recorder.add_responders(responders)
                self._recorder.uncover(scan.uncovered)
                self._note_left_out(scan.uncovered)
                self._recorder.cover(update.covered)
                if update.covered:
                    self._scouted |= update.covered
                self._progress.update = update
                now = math.inf if update.over else time.monotonic()
                for reply, alike in self._intake.sort(responders, now, self._quota.offers).items():
                    self._recorder.add_alike(record_template(reply), alike)
                    self._progress.checked += len(alike)
                self._queue.hear(update)
                self._save(scan=update.position)
        ended.set()

    def _note_left_out(self, uncovered: AddressSet) -> None:
        """Notes at which step a range was dropped, so that `optout check` can tell who was probed before."""
        earlier, self._uncovered = self._uncovered, uncovered
        if earlier is not None and uncovered is not earlier:
            noted, step = self._checkpoint.get("left_out", []), self._checkpoint["scan"]["step"]
            ranges = islice((uncovered - earlier).ranges(), _MAX_LEFT_OUT - len(noted))
            self._checkpoint["left_out"] = noted + [[format_range(*ends), step] for ends in ranges]

    async def _admit(self, targets: Iterable[Target]) -> None:
        for number, target in enumerate(targets):
            self._intake.admit(target)
            if number % _QUEUED_AT_A_TIME == 0:
                await asyncio.sleep(0)

    async def _ask_those_without_a_reply(self, designated: list[Target], uncovered: AddressSet) -> None:
        """Only a resolver among them is surveyed."""
        await self._admit(designated)
        if self._job.ask_ddr:
            job = replace(self._job, verify=self._queue.settings)
            async with aclosing(ask_targets(job, self._gate, self._checkpoint.get("asked", 0))) as batches:
                async for asked, targets in batches:
                    await self._admit(targets)
                    await self._queue.drain()
                    self._save(asked=asked)
        await self._queue.drain()
        self._missed = {
            known
            for known in self._intake.unheard
            if known.ip not in uncovered and (known.ip in self._scouted or not self._job.scan.scout)
        }
        if self._missed:
            log.info("Asking again the known resolvers that did not reply: %s.", f"{len(self._missed):,}")
        await self._admit(Target(*endpoint) for endpoint in self._missed)
        await self._queue.drain()

    def _conclude(self, record: Record) -> None:
        if record.endpoint in self._missed and is_silence(record):
            pass  # it stays what it was without a record: covered, and not found
        elif lacks_survey(record) and not record.certificate:
            self._recorder.add_alike(record.to_json(), [record])
        else:
            self._recorder.add_records([record.to_json()])
        self._progress.checked += 1
        self._intake.is_new(*record.endpoint)  # it is, if the verifier followed DDR to it

    def _save(self, **changes: Any) -> None:
        self._checkpoint |= changes
        self._progress.queued = self._intake.count
        counters = (self._checkpoint["scan"] or {}).get("counters", {})
        self._recorder.checkpoint(self._checkpoint, counters | {"backlog": self._progress.backlog})
        self._watch(self._progress)
