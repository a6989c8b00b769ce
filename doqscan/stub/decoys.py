"""Decides which queries for popular sites to insert among the real ones. It does no I/O."""

import random
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

from doqscan.forwarding.wire import Question
from doqscan.stub.names import site_of, to_wire
from doqscan.stub.settings import COMMON, DRAWN_FROM

VISIT_SECONDS = 600.0  # a site that is asked for again after this long gets new decoys
LONGEST_DELAY = 1.5
_MEAN_DELAY = 0.3
_BURST_SECONDS = 2.0  # a browser asks for A, AAAA and HTTPS together, and so must a decoy
_MAX_VISITS = 10_000
_ARPA = to_wire("arpa")


class Decoy(NamedTuple):
    delay: float  # seconds from now
    question: Question


class _Visit(NamedTuple):
    began: float
    names: list[tuple[float, bytes]]  # each with its delay
    types: set[int]


class Decoys:
    def __init__(self, popular: Sequence[str], count: int, chance: random.Random | None = None) -> None:
        names = [to_wire(name) for name in popular[:COMMON]]
        self._common = frozenset(map(site_of, names))
        self._top = names[:DRAWN_FROM]
        self._count = count
        self._chance = chance or random.SystemRandom()
        self._deck: list[bytes] = []
        self._visits: OrderedDict[bytes, _Visit] = OrderedDict()

    def beside(self, question: Question, now: float) -> list[Decoy]:
        """For a real question that goes upstream. They differ from it in nothing but the name."""
        site = site_of(question.name)
        if site in self._common or site.endswith(_ARPA):
            return []
        visit = self._visits.get(site)
        if visit is None or now - visit.began >= VISIT_SECONDS:
            visit = self._begin(site, now)
        if question.rdtype in visit.types or now - visit.began > _BURST_SECONDS:
            return []
        visit.types.add(question.rdtype)
        return [Decoy(delay, question._replace(name=name)) for delay, name in visit.names]

    def _begin(self, site: bytes, now: float) -> _Visit:
        # Dealt from a deck, a name comes again as late as possible: a real client would have it cached.
        names, self._deck = self._deck[: self._count], self._deck[self._count :]
        if missing := self._count - len(names):
            fresh = self._chance.sample(self._top, len(self._top))
            names += [name for name in fresh if name not in names][:missing]
            self._deck = [name for name in fresh if name not in names]
        delays = (self._chance.expovariate(1 / _MEAN_DELAY) % LONGEST_DELAY for _ in names)
        self._visits.pop(site, None)
        visit = self._visits[site] = _Visit(now, list(zip(delays, names, strict=True)), set())
        if len(self._visits) > _MAX_VISITS:
            self._visits.popitem(last=False)
        return visit
