"""Verifies the backlog until each endpoint has a verdict that neither one silence nor an outage explains."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from blocklists.addresses import Address
from blocklists.errors import DoqscanError
from blocklists.gate import Gate
from doqscan.jobs.backlog import Backlog, Rank, is_plain, key_of
from doqscan.jobs.outages import Quarantine
from scanner.updates import Update
from verifier.bystanders import Ration
from verifier.checks.other_protocols import LONGEST
from verifier.record import Failure, Record, Stage
from verifier.settings import VerifySettings
from verifier.target import Target
from verifier.verify import verify

log = logging.getLogger(__name__)

MAX_ROUNDS = 10  # two will do, but for each outage that spoils one
_LOOK = 0.02
# Of --concurrency. A silent bystander holds five connections for two timeouts, and resolvers must not wait.
_BYSTANDERS_SHARE = 0.4
# In timeouts. If its reply to our probe is lost, a server gets no close, and may be deaf for half a minute.
_DEAF_FOR = 5
_SILENCES = (Failure.TIMEOUT, Failure.UNREACHABLE, Failure.REFUSED)


def is_silence(record: Record) -> bool:
    """Whether the endpoint has said nothing that tells if it is a resolver."""
    return not record.verified and record.failure in _SILENCES


def lacks_survey(record: Record) -> bool:
    """Whether it is no resolver, and its other protocols were not probed."""
    return record.conclusive and not record.verified and not any(record.protocols.values())


class Verdicts:
    """Gives each final record to `conclude`. It works beside a scan, which watches the path.

    With `must_wait`, that scan leaves nothing of the prefix rate until its last probe.
    """

    def __init__(
        self,
        settings: VerifySettings,
        gate: Gate,
        ration: Ration,
        conclude: Callable[[Record], None],
        must_wait: bool = False,
    ) -> None:
        self.settings, self._must_wait = settings, must_wait
        self._gate, self._ration, self._conclude = gate, ration, conclude
        self._waiting, self._next_round = Backlog(), Backlog()
        self._asked: set[int] = set()  # those that have been silent once
        self._details: dict[int, Target] = {}  # of those under way that are more than an endpoint
        self._surveyed: set[int] = set()  # the bystanders with which the verifier is busy
        self._quarantine = Quarantine(settings.timeout)
        self._scanned = self._path_down = False
        self._watched = True
        self._awake_at, self._rests = datetime.now(UTC), False  # whether the next round waits until then

    def add(self, target: Target, rank: Rank = Rank.ISOLATED, asked: bool = False) -> None:
        """`asked`: it has been silent once already."""
        self._waiting.add(target, rank)
        if asked:
            self._asked.add(key_of(target.ip, target.port))

    def hear(self, update: Update | None) -> None:
        """Takes each update of the scan, after its responders have been added, and None at its end."""
        if not self._scanned:
            self._awake_at = datetime.now(UTC) + timedelta(seconds=_DEAF_FOR * self.settings.timeout)
        self._scanned = update is None or update.over
        self._watched, self._path_down = update is not None, bool(update and update.path_down)
        news = (update.watched_until, update.outages) if update else ()
        for record, path_worked in self._quarantine.release(*news):
            self._judge(record, path_worked)

    async def drain(self, may_be_surveyed: Callable[[Address], bool] = lambda _: False) -> None:
        """Returns when the scan has sent its last probe, and nobody waits any more."""
        self._may_be_surveyed = may_be_surveyed  # of those that turn out to be no resolvers
        for _ in range(MAX_ROUNDS):
            await self._round()
            if not self._next_round:
                return
            log.info("Asking again the endpoints that gave no verdict: %s.", f"{len(self._next_round):,}")
            self._waiting, self._next_round = self._next_round, Backlog()
            while self._rests and datetime.now(UTC) < self._awake_at:
                await asyncio.sleep(_LOOK)
        raise DoqscanError(
            "the path keeps failing, so the scan stops unfinished; resume it when that is mended"
        )

    async def _round(self) -> None:
        """Ends with nobody waiting, though a late reply may add to them at any moment."""
        while self._waiting or self._quarantine or not self._scanned:
            if self._waiting and (self._scanned or not self._must_wait):
                await self._verify()
            else:
                await asyncio.sleep(_LOOK)

    async def _verify(self) -> None:
        """A verifier of its own, since one remembers what it has asked, and what the answer was."""
        async with aclosing(verify(self._targets(), self.settings, self._gate, self._ration)) as records:
            async for record in records:
                target = self._details.get(key := key_of(record.ip, record.port))
                self._surveyed.discard(key)
                settled = bool(target and target.verdict)
                if not (self._watched and self._quarantine.holds(record, time.monotonic(), settled)):
                    self._judge(record, path_worked=True)

    async def _targets(self) -> AsyncIterator[Target]:
        most = self.settings.concurrency * _BYSTANDERS_SHARE
        while self._waiting or not self._scanned:
            rank = self._waiting.next_rank
            if self._path_down or rank is None or (rank is Rank.BYSTANDER and len(self._surveyed) >= most):
                await asyncio.sleep(_LOOK)
                continue
            target = self._waiting.pop()
            if rank is Rank.CROWD:
                target = replace(target, hasty=True)
            key = key_of(target.ip, target.port)
            if not is_plain(target):
                self._details[key] = target
            if rank is Rank.BYSTANDER:
                self._surveyed.add(key)
                # No record comes for one that DDR has already led the verifier to.
                asyncio.get_running_loop().call_later(
                    LONGEST * self.settings.timeout, self._surveyed.discard, key
                )
            yield target

    def _judge(self, record: Record, path_worked: bool) -> None:
        key = key_of(record.ip, record.port)
        target = self._details.pop(key, None) or Target(record.ip, record.port)
        undecided = target.verdict is None and (is_silence(record) or record.failure is Failure.LOCAL_ERROR)
        if not path_worked:
            self._next_round.add(target, Rank.KNOWN if record.verified else Rank.ISOLATED)
        elif undecided and target.hasty and not target.again:
            # A crowd's second tries would take hours if they waited for the end of the sweep.
            self._waiting.add(replace(target, again=True))
        elif undecided and not target.hasty and (key not in self._asked or self._may_be_deaf(record)):
            self._asked.add(key)
            self._next_round.add(target)
            self._rests |= self._may_be_deaf(record)
        elif target.verdict is None and lacks_survey(record) and self._may_be_surveyed(record.ip):
            self._waiting.add(replace(target, verdict=record, again=True), Rank.BYSTANDER)
        else:
            self._asked.discard(key)
            self._conclude(record)

    def _may_be_deaf(self, record: Record) -> bool:
        unheard = (record.failure, record.stage) == (Failure.TIMEOUT, Stage.CONNECT)
        return unheard and record.time < self._awake_at
