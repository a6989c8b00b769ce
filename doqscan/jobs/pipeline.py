"""Takes a shard from its first probe to a verdict on each responder, and on each known resolver."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from blocklists.addresses import Address, format_range
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.background import beside
from doqscan.inventory.scans import StoredShard
from doqscan.inventory.writing.recorder import Recorder
from doqscan.jobs.designated import ask_targets
from doqscan.jobs.intake import Intake, record_template
from doqscan.jobs.job import Job
from doqscan.jobs.verdicts import Verdicts, is_silence, lacks_survey
from scanner.plan import make_plan
from scanner.scan import Scan
from scanner.settings import ScanSettings
from scanner.updates import Counters, Responder, Update
from verifier.bystanders import Ration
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

    def __init__(
        self,
        job: Job,
        gate: Gate,
        recorder: Recorder,
        intake: Intake,
        ration: Ration,
        progress: Progress,
        watch: Watcher,
    ) -> None:
        self._job, self._gate, self._recorder, self._intake = job, gate, recorder, intake
        self._progress, self._watch = progress, watch
        self._ration = ration
        self._scouted = AddressSet()
        self._uncovered: AddressSet | None = None
        self._missed: set[Endpoint] = set()
        self._checkpoint: dict[str, Any] = {}
        self._scan: Scan | None = None
        self._rate = self._part = 0.0

    def take_part(self, part: float) -> None:
        """From now on, sends only this part of the rate: other workers have the rest."""
        self._part = part
        if self._scan and self._rate:
            self._scan.set_rate(part * self._rate)

    async def run(
        self,
        sweep: Scan,
        stored: StoredShard,
        designated: Sequence[Target],
        scouted: AddressSet,
        shared_rate: float = 0.0,
    ) -> None:
        """Goes on from `stored`, in which a scout has covered the `scouted` addresses.

        The `designated` endpoints and the known resolvers that did not reply are verified if the sweep ends.
        """
        self._checkpoint = {"scan": None, **(stored.position or {})}
        self._scouted = scouted
        # `recall` must know that the replies of this shard were sent only once.
        self._save(job=self._job.to_json(), partial_hello=True)
        share, must_wait = await asyncio.to_thread(prefix_share, sweep.settings, self._gate)
        settings = replace(self._job.verify, prefix_rate=share)
        self._verdicts = Verdicts(settings, self._gate, self._ration, self._conclude, must_wait)
        await self._enqueue(stored.unverified)
        self._scan, self._rate = sweep, shared_rate
        if self._part:
            self.take_part(self._part)
        verified, ended = asyncio.Event(), asyncio.Event()
        async with beside(self._follow(sweep, verified, ended)):
            await self._verdicts.drain(self._intake.may_be_surveyed)
            verified.set()
            if self._progress.update.done:
                await self._ask_those_without_a_reply(designated, sweep.uncovered)
            sweep.stop()
            await ended.wait()
        self._progress.checked = self._progress.queued  # whoever is left has been excluded meanwhile
        self._save()

    async def _follow(self, sweep: Scan, verified: asyncio.Event, ended: asyncio.Event) -> None:
        """A reply after the cooldown counts until all are `verified`. Later, nobody would verify it."""
        async with aclosing(sweep.updates()) as updates:
            async for heard in updates:
                update = replace(heard, responders=[]) if verified.is_set() else heard
                self._take_swept(update, sweep.uncovered)
                self._sort(update.responders, math.inf if update.over else time.monotonic())
                self._verdicts.hear(update)
                self._save()
        self._verdicts.hear(None)
        ended.set()

    def _take_swept(self, update: Update, uncovered: AddressSet) -> None:
        self._recorder.add_responders(update.responders)
        self._recorder.uncover(uncovered)
        self._note_left_out(uncovered)
        self._recorder.cover(update.covered)
        if update.covered:
            self._scouted |= update.covered
        self._checkpoint["scan"] = update.position
        self._progress.update = update

    def _note_left_out(self, uncovered: AddressSet) -> None:
        """Notes at which step a range was dropped, so that `optout check` can tell who was probed before."""
        earlier, self._uncovered = self._uncovered, uncovered
        if earlier is not None and uncovered is not earlier:
            noted, step = self._checkpoint.get("left_out", []), self._checkpoint["scan"]["step"]
            ranges = islice((uncovered - earlier).ranges(), _MAX_LEFT_OUT - len(noted))
            self._checkpoint["left_out"] = noted + [[format_range(*ends), step] for ends in ranges]

    def _sort(self, responders: Iterable[Responder], now: float) -> None:
        result = self._intake.sort(responders, now)
        for target, rank in result.targets.items():
            self._verdicts.add(target, rank)
        for reply, alike in result.settled.items():
            self._recorder.add_alike(record_template(reply), alike)
            self._progress.checked += len(alike)
        self._progress.queued += len(result)

    async def _enqueue(self, endpoints: Iterable[tuple[Address, int]], asked: bool = False) -> None:
        """For a connection."""
        for ip, port in endpoints:
            if admitted := self._intake.admit(ip, port):
                self._verdicts.add(*admitted, asked)
                self._progress.queued += 1
                if self._progress.queued % _QUEUED_AT_A_TIME == 0:
                    await asyncio.sleep(0)

    async def _ask_those_without_a_reply(self, designated: Sequence[Target], uncovered: AddressSet) -> None:
        await self._verify_designated(designated)
        if self._job.ask_ddr:
            job = replace(self._job, verify=self._verdicts.settings)
            async with aclosing(ask_targets(job, self._gate, self._checkpoint.get("asked", 0))) as batches:
                async for asked, targets in batches:
                    await self._verify_designated(targets)
                    self._save(asked=asked)
        self._missed = {
            known
            for known in self._intake.unheard()
            if known.ip not in uncovered and (known.ip in self._scouted or not self._job.scan.scout)
        }
        if self._missed:
            log.info("Asking again the known resolvers that did not reply: %s.", f"{len(self._missed):,}")
        await self._enqueue(self._missed, asked=True)
        await self._verdicts.drain()

    async def _verify_designated(self, designated: Iterable[Target]) -> None:
        for target in designated:
            if admitted := self._intake.admit(target.ip, target.port):
                self._verdicts.add(replace(target, likely_name=admitted[0].likely_name or target.likely_name))
                self._progress.queued += 1
        # These have not replied to a probe, so only a resolver among them is surveyed.
        await self._verdicts.drain()

    def _conclude(self, record: Record) -> None:
        if Endpoint(record.ip, record.port) in self._missed and is_silence(record):
            pass  # it stays what it was without a record: covered, and not found
        elif lacks_survey(record) and not record.certificate:
            self._recorder.add_alike(record.to_json(), [record])
        else:
            self._recorder.add_records([record.to_json()])
        self._progress.checked += 1
        if self._intake.admit(record.ip, record.port):  # the verifier followed DDR to it
            self._progress.queued += 1
        self._watch(self._progress)

    def _save(self, **changes: Any) -> None:
        self._checkpoint |= changes
        counters = (self._checkpoint["scan"] or {}).get("counters", {})
        self._recorder.checkpoint(self._checkpoint, counters | {"backlog": self._progress.backlog})
        self._watch(self._progress)
