"""Takes a shard from its first probe to a verdict on each responder, and on each known resolver."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from itertools import islice
from typing import Any

from blocklists.addresses import Address
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.background import beside
from doqscan.inventory.scans import StoredShard
from doqscan.inventory.writing.recorder import Recorder
from doqscan.jobs import second_tries
from doqscan.jobs.backlog import Rank
from doqscan.jobs.designated import ask_targets
from doqscan.jobs.intake import Intake, record_template
from doqscan.jobs.job import Job
from doqscan.jobs.second_tries import ByPort, EndpointPile
from doqscan.jobs.verdicts import Verdicts
from scanner.canaries import Canaries
from scanner.plan import make_plan
from scanner.scan import Scan
from scanner.settings import ScanSettings
from scanner.updates import Counters, Responder, Update
from verifier.bystanders import Ration
from verifier.record import Endpoint, Record
from verifier.settled import UNANSWERED
from verifier.target import Target

log = logging.getLogger(__name__)

_LONERS_A_PLACE = 10  # times --concurrency: so many silent endpoints are worth a connection each
_SETTLED_AT_A_TIME = 5000
# What a scan of second tries adds to the counters of the shard.
_ADDED_UP = ("dropped", "retries", "canaries", "outages", "unwatched")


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
        self._verdicts = Verdicts(gate, ration, self._conclude)
        self._unasked, self._silent, self._replied = EndpointPile(), EndpointPile(), EndpointPile()
        self._scouted = AddressSet()
        self._missed: set[Endpoint] = set()
        self._checkpoint: dict[str, Any] = {}
        self._counters: dict[str, Any] = {}
        self._scan: Scan | None = None
        self._rate = self._part = 0.0
        self._trying_again = False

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
        self._counters = (self._checkpoint["scan"] or {}).get("counters", {})
        self._scouted = scouted
        self._save(job=self._job.to_json())
        self._enqueue(stored.unverified)
        self._progress.queued = len(stored.unverified) + second_tries.count(stored.retried)
        crowds = await self._without_loners(stored.retried, asked=False)
        async with self._scanning(sweep, shared_rate, self._take_swept):
            if self._progress.update.done:
                await self._ask_those_without_a_reply(designated, sweep.uncovered)
            crowds = second_tries.joined(
                crowds, await self._without_loners(self._unasked.take(), asked=False)
            )
            crowds = second_tries.without(crowds, {}, sweep.uncovered)
            silent = await self._without_loners(self._silent.take(), asked=True)
            await self._verdicts.drain()
        if crowds:
            silent = second_tries.joined(
                silent, await self._probe_again(crowds, sweep.canaries, last_try=False)
            )
        if silent := second_tries.without(silent, {}, sweep.uncovered):
            await self._settle_unanswered(await self._probe_again(silent, sweep.canaries, last_try=True))
        self._progress.checked = self._progress.queued  # whoever is left has been excluded meanwhile
        self._save()

    @asynccontextmanager
    async def _scanning(self, scan: Scan, rate: float, take: Callable[[Update], None]) -> AsyncIterator[None]:
        """Scans, and verifies the responders. The scan then watches the path until the block ends.

        A reply after the cooldown counts until the block begins. Later, nobody would be there to verify it.
        """
        share, must_wait = await asyncio.to_thread(prefix_share, scan.settings, self._gate)
        self._verdicts.begin(replace(self._job.verify, prefix_rate=share), must_wait)
        self._scan, self._rate = scan, rate
        if self._part:
            self.take_part(self._part)
        verified, ended = asyncio.Event(), asyncio.Event()

        async def follow() -> None:
            async with aclosing(scan.updates()) as updates:
                async for heard in updates:
                    update = replace(heard, responders=[]) if verified.is_set() else heard
                    take(update)
                    self._sort(update.responders, math.inf if update.over else time.monotonic())
                    self._verdicts.hear(update)
                    self._save()
            self._verdicts.hear(None)
            ended.set()

        async with beside(follow()):
            await self._verdicts.drain()
            verified.set()
            yield
            scan.stop()
            await ended.wait()

    def _take_swept(self, update: Update) -> None:
        assert self._scan
        self._recorder.add_responders(update.responders)
        self._recorder.uncover(self._scan.uncovered)
        self._recorder.cover(update.covered)
        if update.covered:
            self._scouted |= update.covered
        self._checkpoint["scan"] = update.position
        self._counters = update.counters.to_json()
        self._progress.update = update

    def _sort(self, responders: Iterable[Responder], now: float) -> None:
        result = self._intake.sort(responders, now)
        for target, rank in result.targets.items():
            self._verdicts.add(target, rank)
        for reply, alike in result.settled.items():
            self._recorder.add_alike(record_template(reply), alike)
            self._progress.checked += len(alike)
        for pile, some in ((self._silent, result.silent), (self._unasked, result.unasked)):
            for responder in some:
                pile.add(responder.ip, responder.port)
        if not self._trying_again:
            self._progress.queued += len(result)

    def _enqueue(self, endpoints: Iterable[tuple[Address, int]], asked: bool = False) -> None:
        """For a connection."""
        known = set(self._intake.unheard())
        for ip, port in endpoints:
            if target := self._intake.target(ip, port):
                self._verdicts.add(target, Rank.KNOWN if (ip, port) in known else Rank.UNCLEAR, asked)

    async def _without_loners(self, endpoints: ByPort, asked: bool) -> ByPort:
        """The crowds among them. The others, and every known resolver, wait for a connection."""
        known = self._intake.unheard()
        most = _LONERS_A_PLACE * self._job.verify.concurrency
        loners, crowds = await asyncio.to_thread(second_tries.split_off_crowds, endpoints, most, known)
        self._intake.forget_settled()
        self._enqueue(loners, asked)
        return crowds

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
        self._enqueue(self._missed, asked=True)
        self._progress.queued += len(self._missed)
        await self._verdicts.drain(survey="resolvers")

    async def _verify_designated(self, designated: Iterable[Target]) -> None:
        for target in designated:
            if new := self._intake.target(target.ip, target.port):
                self._verdicts.add(replace(target, likely_name=new.likely_name or target.likely_name))
                self._progress.queued += 1
        # These have not replied to a probe, so only a resolver among them is surveyed.
        await self._verdicts.drain(survey="resolvers")

    async def _probe_again(self, crowds: ByPort, canaries: Canaries, last_try: bool) -> ByPort:
        """Returns those that are still without a verdict."""
        log.info("Probing again the responders that fell silent: %s.", f"{second_tries.count(crowds):,}")
        settings = second_tries.probing_again(self._job.scan, crowds, canaries.addresses)
        scan = Scan(settings, self._gate, answer_retry=True, canaries=canaries, linger=True)
        rate = (await asyncio.to_thread(make_plan, settings, self._gate)).rate
        before = dict(self._checkpoint.get("again", {}))

        def take(update: Update) -> None:
            self._recorder.uncover(scan.uncovered)
            for responder in update.responders:
                self._replied.add(responder.ip, responder.port)
            counters = update.counters.to_json()
            added = {name: counters[name] for name in _ADDED_UP} | {"sent_again": counters["sent"]}
            self._checkpoint["again"] = {name: before.get(name, 0) + count for name, count in added.items()}

        self._trying_again, self._intake.silence_settles = True, last_try
        self._intake.forget_settled()
        async with self._scanning(scan, rate, take):
            left = second_tries.without(crowds, self._replied.take(), scan.uncovered)
            left = await self._without_loners(second_tries.joined(left, self._silent.take()), asked=True)
            await self._verdicts.drain()
        return left

    async def _settle_unanswered(self, crowds: ByPort) -> None:
        template, now = record_template((UNANSWERED, (), None, None)), datetime.now(UTC)
        left = (Responder(ip, port, "", "", (), now) for ip, port in second_tries.each_endpoint(crowds))
        while some := list(islice(left, _SETTLED_AT_A_TIME)):
            self._recorder.add_alike(template, some)
            await asyncio.sleep(0)

    def _conclude(self, record: Record) -> None:
        # A known resolver that is silent again stays what it was without a record: covered, and not found.
        if Endpoint(record.ip, record.port) not in self._missed or not second_tries.is_silence(record):
            self._recorder.add_records([record.to_json()])
        self._progress.checked += 1
        if self._intake.target(record.ip, record.port):  # the verifier followed DDR to it
            self._progress.queued += 1
        self._watch(self._progress)

    def _save(self, **changes: Any) -> None:
        self._checkpoint |= changes
        again = self._checkpoint.get("again", {})
        counters = self._counters | {name: self._counters.get(name, 0) + each for name, each in again.items()}
        self._recorder.checkpoint(self._checkpoint, counters | {"backlog": self._progress.backlog})
        self._watch(self._progress)
