"""Takes jobs from the queue, one at a time, for as long as it runs."""

import asyncio
import logging
import socket
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from blocklists.errors import DoqscanError, NeedsContact
from doqscan.background import beside
from doqscan.campaigns.kind import Kind
from doqscan.campaigns.pages.kind import Pages
from doqscan.campaigns.pages.programs import Programs
from doqscan.campaigns.queries.kind import Queries
from doqscan.inventory.connection import Inventory
from doqscan.inventory.driver import DATABASE_ERRORS
from doqscan.inventory.lease import Busy
from doqscan.inventory.outage import OUTAGES, outlasting
from doqscan.inventory.writing.observations import storable
from doqscan.jobs.cluster.campaign import round_kind, take_round
from doqscan.jobs.cluster.distribute import SHARD, Machine, take_shard
from doqscan.jobs.cluster.queue import HEARTBEAT_SECONDS, Job, Queue, describe, payload_of
from doqscan.location import redact

log = logging.getLogger(__name__)

IDLE_SECONDS = 0.5
# After a failure of its own a worker stands back, so that a healthy one gets the job.
BACK_OFF_SECONDS = 15.0
ATTEMPTS = 3  # at one job, by each worker

Handler = Callable[[Inventory, Machine, Mapping[str, Any]], Awaitable[None]]


def handlers(vantage: str, programs: Programs | None) -> dict[str, Handler]:
    """The kinds of job that a worker at this vantage point takes."""
    kinds: list[Kind[Any, Any]] = [Queries(), Pages(programs)] if programs else [Queries()]
    return {
        SHARD: take_shard,
        **{round_kind(vantage, kind): partial(take_round, kind=kind) for kind in kinds},
    }


class Worker:
    def __init__(self, inventory: Inventory, machine: Machine, programs: Programs | None = None) -> None:
        """Without `programs`, it leaves page loads to other workers."""
        self._inventory, self._machine = inventory, machine
        self._handlers = handlers(machine.vantage, programs)
        self._name = {"vantage": machine.vantage, "host": socket.gethostname()}
        self._queue = Queue(inventory)
        self._job: Job | None = None

    async def run(self) -> None:
        """When cancelled, it hands its job back with the checkpoint."""
        log.info("worker %s is waiting for jobs", self._machine.vantage)
        try:
            async with beside(self._keep_beating()):
                while True:
                    await outlasting(self._inventory, self._step)
        finally:
            with suppress(*DATABASE_ERRORS):
                async with asyncio.timeout(5):
                    await self._sign_off()
            self._queue.close()

    async def _step(self) -> None:
        # After an outage the job in hand is continued: it is still ours in the queue.
        job = self._job = self._job or await self._queue.take(list(self._handlers))
        if job is None:
            await asyncio.sleep(IDLE_SECONDS)
            return
        name = self._name_of(job)
        log.info("taking %s", describe(payload_of(job)), extra={"fields": payload_of(job)})
        try:
            await self._handlers[job.entrypoint](self._inventory, self._machine, payload_of(job))
        except Busy as busy:
            # Its first worker was only late with a heartbeat, and will finish the job itself.
            log.info("%s", busy)
            self._job = None
        except OUTAGES:
            raise
        except Exception as error:  # a bug too, or the job would end one worker after another
            await self._fail(job, error)
        else:
            await self._inventory.queries.forget_failures(self._inventory.pool, jobs=[name])
            await self._queue.finish(job)
            self._job = None
            log.info("finished %s", describe(payload_of(job)), extra={"fields": payload_of(job)})

    async def _fail(self, job: Job, error: Exception) -> None:
        """The fault may be this machine's, so a job ends only when it has failed on all that can take it."""
        queries, pool, name = self._inventory.queries, self._inventory.pool, self._name_of(job)
        cause = storable(redact(str(error) if isinstance(error, DoqscanError) else repr(error)))
        await queries.note_failure(pool, job=name, cause=cause, **self._name)
        vantage = None if job.entrypoint == SHARD else self._machine.vantage
        # Each new attempt would send to as many public addresses again.
        if isinstance(error, NeedsContact) or await queries.has_failed_everywhere(
            pool, job=name, vantage=vantage, attempts=ATTEMPTS
        ):
            log.error("%s has failed for good: %s", name, cause)
            await self._queue.finish(job, failed=True)
            self._job = None
            await queries.give_up_job(pool, job=name, **self._name)
        else:
            log.error("giving back %s: %s", name, cause)
            await self._queue.give_back(job)
            self._job = None
            await asyncio.sleep(BACK_OFF_SECONDS)

    def _name_of(self, job: Job) -> str:
        """Every vantage point has a round of that number."""
        return describe(payload_of(job)) + ("" if job.entrypoint == SHARD else f" at {self._machine.vantage}")

    async def _keep_beating(self) -> None:
        while True:
            with suppress(*DATABASE_ERRORS):
                if job := self._job:
                    await self._queue.beat(job)
                task = job and describe(payload_of(job))
                # Not wait_for, which on Python 3.11 can swallow the cancellation that ends this loop.
                async with asyncio.timeout(5):
                    await self._inventory.queries.report_worker(self._inventory.pool, task=task, **self._name)
            await asyncio.sleep(HEARTBEAT_SECONDS)

    async def _sign_off(self) -> None:
        if self._job:
            await self._queue.give_back(self._job)
        await self._inventory.queries.retire_worker(self._inventory.pool, **self._name)
