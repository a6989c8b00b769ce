"""Tells a dead path from an empty range, by whether endpoints that have replied still do."""

import logging
import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from ipaddress import ip_address
from itertools import islice, takewhile
from typing import Any

from blocklists.errors import InputError
from scanner.canaries import Canaries
from scanner.errors import PathLost
from scanner.matching.findings import Canary, Sign
from scanner.probes.kinds import PROBES
from scanner.settings import ScanSettings

log = logging.getLogger(__name__)

_MISSES = 2  # in a row, since one is ordinary loss
_BLIND_MISSES = 3  # of endpoints that may simply have left since they were last seen
FEW, FEW_WAIT = 3, 20.0  # fewer hosts than this may well leave together, so they get only these seconds
# In an outage the sweep goes on for the end of each period, to find new canaries if the old ones left.
TRIAL_PERIOD, _TRIAL_SHARE = 10.0, 0.2
_STORED = 8


class PathState(Enum):
    BLIND = auto()  # there is no canary that is known to reply
    UP = auto()
    DOWN = auto()
    BACK = auto()  # after an outage, until the scan has gone back


@dataclass(slots=True)
class _Call:
    canary: Canary | None  # None for a new responder, which shows as much as a canary
    time: float
    answered: bool


class Watch:
    """Judges the signs in their order, each once its reply has had time. The clock is an argument."""

    def __init__(
        self, settings: ScanSettings, canaries: Canaries, allowed: Callable[[Canary], bool], now: float
    ) -> None:
        self._settings, self._canaries, self._allowed = settings, canaries, allowed
        self.state = PathState.UP if self._has_hosts(1) else PathState.BLIND
        self.outages: list[tuple[float, float]] = []
        self.watched_until = now  # every outage that began before then is in `outages`
        self.was_blind = False  # before the last outage ended, so that its start is not known
        self.written_off = False  # the canaries count as gone, and nobody has replied since
        self._calls: deque[_Call] = deque()
        self._missed: deque[_Call] = deque(maxlen=1024)  # since the last sign of life
        self._alive_at = self._called_at = self._down_at = now
        self._gave_up = False  # an earlier run did, in the outage that still lasts
        self.inherited = False  # the first outage is one that an earlier run has counted

    def restore(self, position: Mapping[str, Any], now: float) -> None:
        try:
            stored = [
                Canary(ip_address(ip).packed, int(port), probe)
                for ip, port, probe in position.get("canaries", ())
            ]
            if not all(canary.probe in PROBES and 0 < canary.port < 65536 for canary in stored):
                raise ValueError
        except (TypeError, ValueError):
            raise InputError("the position to resume from is damaged") from None
        for canary in stored:
            self._canaries.note_reply(canary, now)
        if self._has_hosts(1):
            self.state, self._gave_up = PathState.UP, bool(position.get("lost"))
            if self._gave_up:
                self.inherited = True
                self._go_down(now)

    def to_json(self) -> dict[str, Any]:
        proven = [] if self.written_off else self._canaries.proven()[-_STORED:]
        stored = [[str(ip_address(one.address)), one.port, one.probe] for one in proven]
        return ({"canaries": stored} if stored else {}) | ({"lost": True} if self._gave_up else {})

    @property
    def in_doubt(self) -> bool:
        """Whether only more canaries can show that the path still works."""
        if self.state is PathState.UP:
            return bool(self._missed)
        return self.state is not PathState.BLIND or self._expects_replies()

    def awaits(self, until: float) -> bool:
        """Whether a canary that was probed by then may still reply."""
        return bool(self._calls) and self._calls[0].time <= until

    def holds(self, now: float) -> bool:
        """Whether the senders must wait."""
        if self.state is PathState.DOWN:
            return (now - self._down_at) / TRIAL_PERIOD % 1 < 1 - _TRIAL_SHARE
        return self.state is PathState.BACK

    def next_canary(self, now: float, interval: float) -> Canary | None:
        """Whom to probe now. While new responders keep coming, nobody."""
        if not self._settings.outage_wait or now < self._called_at + interval:
            return None
        silent = [
            call.time
            for call in takewhile(lambda call: not call.answered, reversed(self._missed + self._calls))
        ]
        self._called_at = now
        return self._canaries.choose(now, self._allowed, min(silent, default=math.inf))

    def note(self, sign: Sign) -> None:
        if not self._settings.outage_wait:
            return
        if sign.kind == "asked":
            self._canaries.note_probe(sign.canary, sign.time)
            self._calls.append(_Call(sign.canary, sign.time, answered=False))
            return
        self._canaries.note_reply(sign.canary, sign.time, asked=sign.kind == "answered")
        for other in sign.also:
            self._canaries.note_reply(other, sign.time)
        if sign.kind == "replied":
            self._called_at = max(self._called_at, sign.time)
        elif call := next((one for one in reversed(self._calls) if one.canary == sign.canary), None):
            call.answered = True
            return
        if self._calls and self._calls[-1].canary is None:
            self._calls.pop()
        self._calls.append(_Call(None, sign.time, answered=True))

    def advance(self, heard_until: float) -> None:
        """All signs up to then have been noted. Raises `PathLost` once an outage has lasted too long."""
        while self._calls and (
            self._calls[0].answered or self._calls[0].time + self._settings.reply_time <= heard_until
        ):
            call = self._calls.popleft()
            if call.answered:
                self._on_life(call)
            else:
                self._on_miss(call, heard_until)
        if self.state is PathState.DOWN:
            self._wait_on(heard_until)
        elif self.state is PathState.UP and not self._has_hosts(1):  # all are excluded by now
            self.state = PathState.BLIND
        if self.state is PathState.BLIND:
            self.watched_until = max(self.watched_until, heard_until)
            waited = heard_until - self._down_at >= min(self._settings.outage_wait, FEW_WAIT)
            if waited and self._missed and self._expects_replies():
                log.warning("nobody has replied, not even known resolvers, so the path may be down")
                self.written_off = True

    def go_on(self) -> None:
        """The scan has gone back to where the outage began. Its new receiver expects no earlier reply."""
        self._calls = deque(call for call in self._calls if call.answered)
        self.state, self.watched_until = PathState.UP, max(self.watched_until, self._alive_at)

    def _has_hosts(self, count: int) -> bool:
        """Whether this many have replied, and may be probed."""
        usable = filter(self._allowed, self._canaries.proven())
        return bool(self._settings.outage_wait) and len(list(islice(usable, count))) == count

    def _expects_replies(self) -> bool:
        """Whether so many hosts should reply that their silence is worth waiting out."""
        expected = filter(self._allowed, self._canaries.unproven())
        hopeless = self.written_off or not self._settings.outage_wait
        return not hopeless and len(list(islice(expected, FEW))) == FEW

    def _on_life(self, call: _Call) -> None:
        was_silent = self.written_off or len(self._missed) >= _BLIND_MISSES
        if self.state is PathState.BLIND and call.canary and was_silent:
            self.outages.append((self._alive_at, math.inf))
            self._come_back(call.time, was_blind=True)
        elif self.state is PathState.DOWN:
            self._come_back(call.time, was_blind=False)
        elif self.state is not PathState.BACK:
            self.state, self.watched_until = PathState.UP, max(self.watched_until, call.time)
        if self.state is PathState.UP or not call.canary:  # else their silence is explained
            for canary in {missed.canary for missed in self._missed if missed.canary} - {call.canary}:
                self._canaries.strike(canary)
        self._missed.clear()
        self._alive_at, self._gave_up, self.written_off = call.time, False, False

    def _on_miss(self, call: _Call, now: float) -> None:
        self._missed.append(call)
        if self.state is not PathState.UP or len(self._missed) < _MISSES:
            return
        if any(one.canary and self._canaries.has_replied(one.canary) for one in self._missed):
            self._go_down(now)

    def _go_down(self, now: float) -> None:
        self.state, self._down_at = PathState.DOWN, now
        self.outages.append((self._alive_at, math.inf))
        log.warning(
            "the path seems to be down: endpoints that had replied are silent. Pausing for up to %g s",
            self._settings.outage_wait,
        )

    def _come_back(self, now: float, was_blind: bool) -> None:
        self.state, self.was_blind = PathState.BACK, was_blind
        self.outages[-1] = self.outages[-1][0], now
        log.warning("the path works again after %.0f s, so that stretch is repeated", now - self._alive_at)

    def _wait_on(self, now: float) -> None:
        waited = now - self._down_at
        if waited < min(self._settings.outage_wait, FEW_WAIT):
            return
        if not self._missed and self._has_hosts(1):  # after a resume, they have yet to be asked
            return
        few = not self._has_hosts(FEW)
        if not few and waited < self._settings.outage_wait:
            return
        if not few and not self._gave_up:
            self._gave_up = True
            raise PathLost(
                f"the path has been down for {now - self._alive_at:.0f} s: no endpoint that had replied "
                "answers any more. Resume the scan once it is back; --outage-wait sets how long it waits"
            )
        log.warning("those endpoints may have gone away by themselves, so the scan goes on without them")
        self.state, self.written_off, self._gave_up = PathState.BLIND, True, False
        self.outages[-1] = self.outages[-1][0], now
