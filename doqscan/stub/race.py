"""Asks the upstreams that the policy chooses, until one gives a good answer."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Mapping
from time import monotonic
from typing import Any

from dns.rcode import Rcode, to_text

from doqscan.forwarding.forwarder import Forwarder
from doqscan.forwarding.wire import Question, Reply
from doqscan.stub.names import site_of
from doqscan.stub.policy import Policy, Standing
from verifier.failures import AttemptFailed, Paused
from verifier.tasks import stop

log = logging.getLogger(__name__)

DEADLINE = 4.5  # clients commonly wait for 5 s
PATIENCE = 1.25  # after this long without an answer, more upstreams are asked
MAX_ASKING = 2048  # queries that one upstream has yet to answer, those of lost races included
SERVFAIL = Reply(Rcode.SERVFAIL)


class Upstreams:
    """The forwarders, with the policy that chooses among them."""

    def __init__(self, policy: Policy, forwarders: Mapping[str, Forwarder]) -> None:
        self.policy = policy
        self.forwarders = forwarders  # by label
        self.asking = dict.fromkeys(policy.upstreams, 0)
        self._tasks: set[asyncio.Task[Any]] = set()
        self._closed = False

    def race(self, question: Question, finish: Callable[[Reply], None]) -> None:
        """Calls `finish` once, within the deadline."""
        _Race(self, question, finish).begin()

    async def resolve(self, question: Question) -> Reply:
        reply: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self.race(question, lambda found: None if reply.done() else reply.set_result(found))
        return await reply

    def spawn(self, work: Coroutine[Any, Any, Any]) -> None:
        """Runs it until it ends, or `close` is called."""
        if self._closed:
            work.close()
            return
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def close(self) -> None:
        self._closed = True
        await stop(self._tasks)
        await asyncio.gather(*(forwarder.close() for forwarder in self.forwarders.values()))


class _Race:
    """The losers are heard out, since that is how we learn their times and their failures."""

    def __init__(self, upstreams: Upstreams, question: Question, finish: Callable[[Reply], None]) -> None:
        self._upstreams, self._policy = upstreams, upstreams.policy
        self._question = question
        self._finish = finish
        self._site = self._policy.pins.digest(site_of(question.name))
        self._pin = self._policy.pins.get(self._site)
        self._deadline = monotonic() + DEADLINE
        self._tried: list[Standing] = []
        self._running = 0
        self._timer: asyncio.TimerHandle | None = None
        self._result: Reply | None = None
        self._error = SERVFAIL  # the last that an upstream sent
        self._unblamed: list[tuple[Standing, Reply]] = []
        self._second_opinion = False

    def begin(self) -> None:
        if pinned := self._policy.pinned(self._site, now := monotonic()):
            self._ask([pinned], now)
        else:
            self._go_on()

    def _go_on(self) -> None:
        now, chosen = monotonic(), []
        # A name that is broken everywhere would otherwise be shown to every upstream.
        if now < self._deadline and not (self._second_opinion and self._unblamed):
            self._second_opinion = bool(self._unblamed)
            chosen = self._policy.contestants(self._site, self._tried, now)
        if chosen or (self._running and now < self._deadline):
            self._ask(chosen, now)
        else:
            self._end(self._error)

    def _ask(self, chosen: list[Standing], now: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(min(PATIENCE, self._deadline - now), self._go_on)
        self._tried += chosen
        self._running += len(chosen)
        for upstream in chosen:
            upstream.asked(now)
            self._upstreams.spawn(self._run(upstream))

    async def _run(self, upstream: Standing) -> None:
        asking, began = self._upstreams.asking, monotonic()
        asking[upstream] += 1
        try:
            if asking[upstream] <= MAX_ASKING:
                reply = await self._upstreams.forwarders[upstream.label].resolve(self._question)
                self._take(upstream, reply, monotonic() - began)
        except AttemptFailed as error:
            _blame(upstream, error.detail)
        except Paused:
            self._end(SERVFAIL)
        finally:
            asking[upstream] -= 1
        self._running -= 1
        if not self._running and self._result is None:
            self._go_on()

    def _take(self, upstream: Standing, reply: Reply, seconds: float) -> None:
        if not reply.is_good:
            self._error = reply
            self._unblamed.append((upstream, reply))
        else:
            if upstream.failing:
                log.info("%s answers again", upstream.label)
            upstream.answered(seconds)
            if self._result is None:
                if len(self._tried) > 1 or upstream.digest != self._pin:
                    self._policy.won(self._site, upstream, replaces=self._pin)
                self._end(reply)
        # An error may be the name's fault. It is the upstream's only if another could answer.
        while self._unblamed and self._result and self._result.is_good:
            culprit, error = self._unblamed.pop()
            _blame(culprit, f"it says {to_text(Rcode.make(error.rcode))} where others answer")

    def _end(self, reply: Reply) -> None:
        if self._result is None:
            self._result = reply
            if self._timer:
                self._timer.cancel()
                self._timer = None
            self._finish(reply)


def _blame(upstream: Standing, why: str) -> None:
    was_failing = upstream.failing
    upstream.failed(monotonic())
    if upstream.failures == 1 and not upstream.failing:
        log.warning("%s failed: %s", upstream.label, why)
    elif upstream.failing and not was_failing:
        log.warning("%s keeps failing, and is left out until it recovers: %s", upstream.label, why)
