"""Takes jobs from the queue, one at a time, for as long as it runs."""

import asyncio
import logging
import socket
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from blocklists.errors import DoqscanError
from doqscan.background import beside
from doqscan.inventory.connection import DATABASE_ERRORS, Inventory
from doqscan.inventory.lease import Busy
from doqscan.inventory.outage import OUTAGES, outlasting
from doqscan.jobs.cluster.campaign import round_kind, take_page_round, take_round
from doqscan.jobs.cluster.distribute import SHARD, Machine, take_shard
from doqscan.jobs.cluster.queue import HEARTBEAT_SECONDS, Job, Queue, payload_of
from doqscan.pages.programs import Programs

log = logging.getLogger(__name__)

IDLE_SECONDS = 0.5
# After a failure of its own a worker stands back, so that a healthy one gets the job.
BACK_OFF_SECONDS = 15.0

Handler = Callable[[Inventory, Machine, Mapping[str, Any]], Awaitable[None]]


def handlers(vantage: str, programs: Programs | None) -> dict[str, Handler]:
    """The kinds of job that a worker at this vantage point takes."""
    kinds: dict[str, Handler] = {SHARD: take_shard, round_kind(vantage): take_round}
    if programs:
        kinds[round_kind(vantage, pages=True)] = partial(take_page_round, programs)
    return kinds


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
                await asyncio.wait_for(self._sign_off(), 5)
            self._queue.close()

    async def _step(self) -> None:
        # After an outage the job in hand is continued: it is still ours in the queue.
        job = self._job = self._job or await self._queue.take(list(self._handlers))
        if job is None:
            await asyncio.sleep(IDLE_SECONDS)
            return
        log.info("taking %s", _describe(job), extra={"fields": payload_of(job)})
        try:
            await self._handlers[job.entrypoint](self._inventory, self._machine, payload_of(job))
        except Busy as busy:
            # Its first worker was only late with a heartbeat, and will finish the job itself.
            log.info("%s", busy)
            self._job = None
        except OUTAGES:
            raise
        except DoqscanError as error:
            log.error("giving back %s: %s", _describe(job), error)
            await self._queue.give_back(job)
            self._job = None
            await asyncio.sleep(BACK_OFF_SECONDS)
        else:
            await self._queue.finish(job)
            self._job = None
            log.info("finished %s", _describe(job), extra={"fields": payload_of(job)})

    async def _keep_beating(self) -> None:
        while True:
            with suppress(*DATABASE_ERRORS):
                if job := self._job:
                    await self._queue.beat(job)
                task = job and _describe(job)
                report = self._inventory.queries.report_worker(self._inventory.pool, task=task, **self._name)
                await asyncio.wait_for(report, 5)
            await asyncio.sleep(HEARTBEAT_SECONDS)

    async def _sign_off(self) -> None:
        if self._job:
            await self._queue.give_back(self._job)
        await self._inventory.queries.retire_worker(self._inventory.pool, **self._name)


def _describe(job: Job) -> str:
    return ", ".join(f"{key} {value}" for key, value in payload_of(job).items())
