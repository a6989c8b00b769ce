"""One queue of endpoints, which ends in a record for each that neither one failure nor an outage explains."""

import asyncio
import math
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from contextlib import aclosing
from dataclasses import replace

from blocklists.addresses import Address
from blocklists.gate import Gate
from doqscan.jobs.backlog import Backlog, Rank, is_plain
from scanner.errors import PathLost
from scanner.monitor import SWEEPS
from scanner.updates import Counters, Update
from verifier.bystanders import SurveyQuota
from verifier.checks.other_protocols import LONGEST
from verifier.doubts import DEAF_FOR, best_of, is_unheard, lacks_survey, needs_second_try, waits_of
from verifier.record import Endpoint, Record
from verifier.settings import VerifySettings
from verifier.target import Target
from verifier.verify import verify

_LOOK = 0.02
# Of --concurrency. A silent bystander holds five connections for two timeouts, and resolvers must not wait.
_BYSTANDERS_SHARE = 0.4


class VerifyQueue:
    """Gives each final record to `conclude`. It works beside a scan, whose updates tell of the path.

    `abilities` are what known resolvers had. With `must_wait`, the sweeps leave nothing of the prefix rate.
    """

    def __init__(
        self,
        settings: VerifySettings,
        gate: Gate,
        quota: SurveyQuota,
        conclude: Callable[[Record], None],
        abilities: Mapping[Endpoint, Collection[str]],
        must_wait: bool = False,
    ) -> None:
        self.settings, self._gate, self._quota, self._conclude = settings, gate, quota, conclude
        self._abilities, self._must_wait = abilities, must_wait
        self.waiting = Backlog()
        self._path = Update([], {}, Counters(), done=False)
        self._details: dict[Endpoint, Target] = {}  # of those under way that are more than an endpoint
        self._surveyed: set[Endpoint] = set()  # the bystanders among them
        self._held: deque[tuple[list[tuple[float, float]], Record]] = deque()  # until the path is known
        # Further tries, each with the end of the one before: of endpoints that said something, of those
        # that did not, and of those that met an outage.
        self._later = [deque[tuple[float, Target]]() for _ in range(3)]
        self._heard, self._unheard, self._retaken = self._later
        self._tried: dict[Endpoint, tuple[Record, bool]] = {}  # the best so far, and if the last was unheard
        self._spoiled: Counter[Endpoint] = Counter()  # tries that met an outage

    def hear(self, update: Update) -> None:
        """Takes each update of the scan, after its responders have been added."""
        self._path = update
        while self._held and self._held[0][0][-1][1] <= update.watched_until:
            waits, record = self._held.popleft()
            met = (start <= ended and began <= end for began, ended in waits for start, end in update.outages)
            self._judge(record, any(met))
        # A silence needs a path that has worked since. Only a server that may be deaf is worth waiting for.
        rested = time.monotonic() - DEAF_FOR * self.settings.timeout
        heard, retaken = (math.inf, update.works_at) if update.over else (rested, -math.inf)
        for later, until in zip(self._later, (heard, min(rested, update.works_at), retaken), strict=True):
            while later and later[0][0] <= until:
                self.waiting.add(later.popleft()[1])

    async def drain(self, may_be_surveyed: Callable[[Address], bool] = lambda _: False) -> None:
        """Returns when the sweeps are over, and nobody waits any more."""
        self._may_be_surveyed = may_be_surveyed  # of those that turn out to be no resolvers
        while self.waiting or self._held or any(self._later) or not self._path.over:
            if self.waiting and (self._path.over or not self._must_wait):
                records = verify(self._targets(), self.settings, self._gate, self._quota)
                async with aclosing(records):
                    async for record in records:
                        self._take(record)
            else:
                await asyncio.sleep(_LOOK)
        if SWEEPS in self._spoiled.values():
            raise PathLost("outages keep spoiling the verifications. Resume the scan once that is mended")

    async def _targets(self) -> AsyncIterator[Target]:
        most = self.settings.concurrency * _BYSTANDERS_SHARE
        while self.waiting or not self._path.over:
            rank = self.waiting.next_rank
            full = rank is Rank.BYSTANDER and len(self._surveyed) >= most
            if self._path.path_down or rank is None or full:
                await asyncio.sleep(_LOOK)
                continue
            target = replace(self.waiting.pop(), hasty=True) if rank is Rank.CROWD else self.waiting.pop()
            if not is_plain(target):
                self._details[target.endpoint] = target
            if rank is Rank.BYSTANDER:
                self._surveyed.add(target.endpoint)
                # No record comes for one that DDR has already led the verifier to.
                asyncio.get_running_loop().call_later(
                    LONGEST * self.settings.timeout, self._surveyed.discard, target.endpoint
                )
            yield target

    def _take(self, record: Record) -> None:
        self._surveyed.discard(record.endpoint)
        target = self._details.get(record.endpoint)
        if waits := waits_of(record, self.settings.timeout, settled=bool(target and target.verdict)):
            self._held.append((waits, record))
        else:
            self._judge(record, spoiled=False)

    def _judge(self, record: Record, spoiled: bool) -> None:
        endpoint = record.endpoint
        target = replace(self._details.pop(endpoint, Target(*endpoint)), again=True)
        if spoiled:
            self._spoiled[endpoint] += 1
            if self._spoiled[endpoint] < SWEEPS:
                self._retaken.append((time.monotonic(), replace(target, resurvey=True)))
            return
        earlier, was_unheard = self._tried.pop(endpoint, (record, False))
        best, unheard = best_of(earlier, record), is_unheard(record)
        doubted = earlier is record and needs_second_try(record, self._abilities.get(endpoint, ()))
        if target.verdict is None and not was_unheard and (doubted or unheard):
            self._tried[endpoint] = best, unheard
            later = self._unheard if unheard else self._heard
            later.append((time.monotonic(), replace(target, resurvey=best.verified)))
        elif target.verdict is None and lacks_survey(best) and self._may_be_surveyed(best.ip):
            self.waiting.add(replace(target, verdict=best), Rank.BYSTANDER)
        else:
            self._conclude(best)
