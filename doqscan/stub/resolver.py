"""Answers a client's query: by itself, from the cache, or through the upstreams."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import dns.rcode
import dns.rdatatype

from doqscan.forwarding.wire import Malformed, Question, Reply, Request, read_request
from doqscan.stub.cache import Cache
from doqscan.stub.decoys import Decoys
from doqscan.stub.direct import Direct
from doqscan.stub.local import local_reply
from doqscan.stub.names import to_text
from doqscan.stub.race import SERVFAIL, Upstreams

log = logging.getLogger(__name__)

MAX_FLIGHTS = 1024  # different questions that wait for upstreams
MAX_WAITING = 8192  # queries that wait for those
OUTCOMES = ("forwarded", "shared", "cached", "local", "failed", "overloaded", "malformed")

# Is called once for each query, with the response or None.
Respond = Callable[[bytes | None], None]


class _Waiter(NamedTuple):
    request: Request
    over_udp: bool
    respond: Respond
    outcome: str  # if all goes well


def _now() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)  # a TTL runs on while the machine is suspended


class Resolver:
    def __init__(
        self,
        upstreams: Upstreams,
        cache: Cache | None = None,
        decoys: Decoys | None = None,
        direct: Direct | None = None,
        log_queries: bool = False,
    ) -> None:
        self.upstreams = upstreams
        self.outcomes = Counter(dict.fromkeys(OUTCOMES, 0))
        self.inserted = 0
        self._cache = cache
        self._decoys = decoys
        self._direct = direct
        self._log_queries = log_queries
        self._flights: dict[Question, list[_Waiter]] = {}
        self._waiting = 0

    def handle(self, wire: bytes, over_udp: bool, respond: Respond) -> None:
        try:
            request = read_request(wire)
        except Malformed as malformed:
            self.outcomes["malformed"] += 1
            respond(malformed.response)
            return
        question = request.question
        waiter = partial(_Waiter, request, over_udp, respond)
        if reply := local_reply(question):
            self._answer(waiter("local"), reply)
        elif self._cache is not None and (cached := self._cache.get(question, _now())):
            self._answer(waiter("cached"), *cached)
        elif self._waiting >= MAX_WAITING or (
            len(self._flights) >= MAX_FLIGHTS and question not in self._flights
        ):
            self._answer(waiter("overloaded"), SERVFAIL)
        else:
            self._waiting += 1
            if question in self._flights:
                self._flights[question].append(waiter("shared"))
            else:
                self._forward(question, [waiter("forwarded")])
                self._insert_beside(question)

    def _forward(self, question: Question, waiters: list[_Waiter]) -> None:
        self._flights[question] = waiters
        self.upstreams.race(question, partial(self._arrived, question))

    def _arrived(self, question: Question, reply: Reply) -> None:
        # A decoy is not resolved directly: that would show the user's address to one more party.
        if self._direct and self._flights[question] and self._direct.may_apply(question, reply):
            self.upstreams.spawn(self._improve(self._direct, question, reply))
        else:
            self._land(question, reply)

    async def _improve(self, direct: Direct, question: Question, reply: Reply) -> None:
        try:
            reply = await direct.improve(question, reply)
        finally:
            self._land(question, reply)

    def _land(self, question: Question, reply: Reply) -> None:
        waiters = self._flights.pop(question)
        self._waiting -= len(waiters)
        for waiter in waiters:
            self._answer(waiter if reply.is_good else waiter._replace(outcome="failed"), reply)
        if self._cache is not None and waiters:
            self._cache.put(question, reply, _now())

    def _answer(self, waiter: _Waiter, reply: Reply, age: int = 0) -> None:
        self.outcomes[waiter.outcome] += 1
        waiter.respond(waiter.request.answer(reply, age=age, over_udp=waiter.over_udp))
        if self._log_queries:
            question = waiter.request.question
            rdtype = dns.rdatatype.to_text(dns.rdatatype.RdataType.make(question.rdtype))
            rcode = dns.rcode.to_text(dns.rcode.Rcode.make(reply.rcode))
            log.info("%s %s: %s (%s)", to_text(question.name), rdtype, rcode, waiter.outcome)

    def _insert_beside(self, question: Question) -> None:
        for delay, decoy in self._decoys.beside(question, _now()) if self._decoys else ():
            asyncio.get_running_loop().call_later(delay, self._insert, decoy)

    def _insert(self, decoy: Question) -> None:
        if decoy not in self._flights and len(self._flights) < MAX_FLIGHTS // 2:  # real queries come first
            self.inserted += 1
            self._forward(decoy, [])
