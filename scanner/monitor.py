"""Judges the path: each stretch of a sweep comes out confirmed, failed or unwatched. See docs/outages.md."""

import logging
import math
from collections.abc import Iterable

from scanner.canaries import MOST, REST, Canaries, CanaryState
from scanner.errors import PathLost
from scanner.matching.findings import Canary
from scanner.position import Position
from scanner.settings import ScanSettings
from scanner.silences import AFTER, NEAREST, Silence
from scanner.targets.stretches import Stretch, Stretches

log = logging.getLogger(__name__)

SWEEPS = 3
CONFIRMED = 3.5  # seconds between two signs of life, up to which they vouch for the path
_FEW = 3  # fewer hosts than this may well leave together
_FIRST_REPLY = 20.0  # seconds that a sweep waits for any of the hosts that it only expects
# In an outage the sweep goes on for the end of each period, to find new canaries if the old ones left.
_TRIAL_PERIOD, _TRIAL = 10.0, 2.0
# The chance below which a silence is an outage: by itself, in steps that were picked for having been
# silent, and beside a few that are each `_UNLIKELY`.
_ALONE, _AGAIN, _AMONG_OTHERS, _UNLIKELY = 1e-5, 1e-8, 1e-2, 1e-3


class PathMonitor:
    """Takes the events of one invocation, and keeps its `Position`. The clock is an argument."""

    def __init__(self, settings: ScanSettings, position: Position, canaries: Canaries, now: float) -> None:
        self._position, self._canaries = position, canaries
        self._wait, self._reply_time = settings.outage_wait, settings.reply_time
        for silence in position.silences:
            silence.began, silence.ended = now, math.inf if silence is self._open else now
        self.outages: dict[Silence, None] = {}  # with those that only look like one so far
        self._calls: dict[bytes, tuple[Silence, tuple[float, CanaryState]]] = {}  # the last to each canary
        self._floods: set[int] = set()
        self._sweeps = self._answers = self._lone_misses = 0
        self._alive_at = self._called_at = self._counted_from = -math.inf
        self._down_at = self._waits_from = math.inf
        self._pause_left = self._wait
        self._start(Stretches(), now)

    def _start(self, stretches: Stretches, now: float) -> None:
        self._stretches, self._first = stretches, (stretches.following(0) or (self._position.step,))[0]
        # How far it has been sent, answered, taken off what is left, and counted in silences.
        self._sent = self._answered = self._passed = self._counted = self._covered = self._first
        self._now = self._began = now

    def begin_sweep(self, now: float) -> Stretches:
        """The steps that were never swept, or else those that failed. Raises `PathLost` after three."""
        position = self._position
        if position.step == position.end and not self._sweeps:
            self.end_sweep(now)
        again = position.step == position.end and bool(position.failed)
        share = f"{position.failed.count() / max(position.end, 1):.2%} of the scan"
        if self._sweeps == SWEEPS:
            raise PathLost(f"the path keeps failing, so {share} is left. Resume the scan once it is mended")
        if again:
            log.warning("sweeping again the %s whose replies may have been lost", share)
        self._sweeps += 1
        self._open.again = again
        self._start(Stretches(position.failed.within() if again else [(position.step, position.end)]), now)
        return self._stretches

    def note_sent(self, step: int, now: float) -> None:
        """No step from that one on has left yet."""
        if self._stretches and self._sent == self._first:
            self._now = now  # until the senders have started, silence means nothing
        self._sent = step

    def note_reply(self, canary: Canary, now: float, step: int | None = None) -> None:
        """Of a new responder at that step, or else of a canary."""
        silence = self._open
        if step is None and (call := self._calls.pop(canary.address, None)):
            self._answers += 1
            call[0].missed = [each for each in call[0].missed if each is not call[1]]
        self._extend(now, self._sent if step is None else step)
        self._canaries.note_reply(canary, now, silence.is_long)
        silence.heard = step is not None and now > self._counted_from
        silence.unwatched = now - self._alive_at > CONFIRMED
        if silence.missed:
            # Hosts that were only expected are no witnesses, unless they are all that a scan has.
            silence.failed |= step is None and self._alive_at == -math.inf and len(silence.missed) >= _FEW
            if silence.failed or self._is_witnessed(silence):
                self.outages[silence] = None
            (at, first), *others = silence.missed
            self._lone_misses += not others and first.is_sure and not first.strikes and at < now - 0.9
            for state in {state for _, state in silence.missed}:
                self._canaries.strike(state)
        if self._down_at < math.inf:
            log.warning("the path works again after %.0f s", now - silence.began)
        self._alive_at = now
        self._close(now, silence.is_long or silence.failed or silence.unwatched)
        if len(self._position.silences) > NEAREST + 2 * AFTER:
            self._judge(NEAREST + AFTER)

    def note_drop(self) -> None:
        """The kernel has dropped replies."""
        self._fail(self._stretches.within(self._answered, self._sent))

    def note_flood(self, address: bytes, step: int) -> None:
        """This responder would overflow the buffer again, so it gets no other probe."""
        self._canaries.remove(address)
        self._floods.add(step)

    def note_exclusions(self, now: float) -> None:
        """Some targets are newly excluded, so the rate of replies so far says nothing of what follows."""
        self._counted_from = now + CONFIRMED
        for silence in self._position.silences:
            silence.heard = False

    def advance(self, now: float, answered: int) -> None:
        """All replies until `now` have been noted, and those before that step have had their time."""
        self._answered = max(self._answered, answered)
        self._extend(now, self._answered)
        self._cover(self._answered)
        self._pass(self._answered)
        silence = self._open
        if not self._wait or not silence.is_long:
            return
        if self._down_at == math.inf and self._is_witnessed(silence, now - self._reply_time):
            self._down_at, self.outages[silence] = now, None
            log.warning("the path seems to be down: endpoints that had replied are silent")
        elif silence not in self.outages and self._chance_of_open() < _ALONE:
            self.outages[silence] = None
        # The canaries of an earlier invocation may all have left, so this one gets time to find its own.
        if now >= self._down_at + self._wait + REST * (self._alive_at == -math.inf):
            raise PathLost(
                f"the path has been down for {now - silence.began:.0f} s: no endpoint that had replied "
                "answers any more. Resume the scan once it is back; --outage-wait sets how long it waits"
            )

    def next_canary(self, now: float, interval: float) -> Canary | None:
        """Whom to probe now. Few take turns evenly, but for a quick second opinion on a silent one."""
        missed, hosts = self._open.missed, len(self._canaries.hosts)
        turn = interval if 0 < len(missed) < self._needed else max(interval, REST / max(hosts, 1))
        if not self._wait or now < max(self._called_at + turn, self._open.began + interval):
            return None
        if state := self._canaries.choose(now, [state for _, state in missed[-2:]]):
            self._called_at = now
            missed.append((now, state))
            del missed[MOST:-MOST]  # a silence may last a week
            self._calls[state.canary.address] = self._open, missed[-1]
        return state.canary if state else None

    def may_end(self, now: float) -> bool:
        """After the cooldown: whether the sweep's last silence can be judged. In doubt, it waits for life."""
        silence = self._open
        in_doubt = silence in self.outages or silence.failed or self._is_lifeless_again()
        if not (self._wait and silence.stretches and (in_doubt or self.misses_everyone)):
            return not self._awaits_canaries()
        self._waits_from = min(self._waits_from, now)
        patience = self._wait if in_doubt else min(self._wait, _FIRST_REPLY)
        return self._down_at == math.inf and now >= self._waits_from + patience

    def end_sweep(self, now: float) -> None:
        """Judges all that is undecided."""
        self.advance(now, self._sent)
        self._open.failed |= self._is_lifeless_again()
        self._open.unwatched = True
        self._close(now, True)
        self._open.again = False
        self._judge(len(self._position.silences) - 1)
        for step in self._floods:
            self._position.failed.mark(step, step + 1, False)

    def holds(self, now: float) -> bool:
        """Whether the senders must wait."""
        return self.pauses and max(now - self._down_at, 0) % _TRIAL_PERIOD < _TRIAL_PERIOD - _TRIAL

    @property
    def pauses(self) -> bool:
        """Pausing only saves probes, so it lasts `outage_wait` in all."""
        return (self._down_at < math.inf and self._pause_left > 0) or self._waits_from < math.inf

    @property
    def works_at(self) -> float:
        """When someone replied, if that was just now. Infinite if there is no telling."""
        untold = self._now > self._open.began + REST + _TRIAL_PERIOD or not self._has_canaries()
        if untold and self._down_at == math.inf:
            return math.inf
        return self._alive_at if self._now < self._alive_at + CONFIRMED else -math.inf

    @property
    def misses_everyone(self) -> bool:
        """Whether several hosts were expected, and nobody at all has replied."""
        expected = self._wait and self._alive_at == -math.inf and len(self._canaries.hosts) >= _FEW
        return bool(expected) and not self._has_canaries()

    @property
    def watched_until(self) -> float:
        return self._open.began if self._awaits_canaries() else self._now

    @property
    def undecided_from(self) -> int:
        """No step before this one can fail any more."""
        starts = [first[0] for each in self._position.silences if (first := each.stretches.following(0))]
        return min([self._answered, *starts])

    @property
    def _open(self) -> Silence:
        return self._position.silences[-1]

    @property
    def _needed(self) -> int:
        """Silent canaries in a row that ordinary loss gives only once in 10,000 times."""
        loss = min(self._lone_misses / (self._answers + 10), 0.5)
        return max(_FEW, math.ceil(-4 / math.log10(loss))) if loss else _FEW

    def _is_witnessed(self, silence: Silence, until: float = math.inf) -> bool:
        silent = silence.witnesses(until)
        return len(silent) >= self._needed and self._canaries.are_spanned_by(silent)

    def _has_canaries(self) -> bool:
        return bool(self._wait) and any(each.is_sure for each in self._canaries.hosts.values())

    def _awaits_canaries(self) -> bool:
        return any(at + self._reply_time > self._now for at, _ in self._open.missed[: self._needed])

    def _is_lifeless_again(self) -> bool:
        """What has failed once needs a sign of life, if anyone could give one."""
        return self._open.again and self._alive_at < self._began and self._has_canaries()

    def _chance_of_open(self) -> float:
        return self._open.chance(self._position.silences[-NEAREST - 1 : -1], [])

    def _extend(self, now: float, step: int) -> None:
        elapsed, self._now = max(now - self._now, 0), max(now, self._now)
        self._open.seconds += elapsed
        self._pause_left -= elapsed * (self._down_at < math.inf)
        if step > self._counted:
            self._open.steps += self._stretches.count(self._counted, step)
            self._counted = step

    def _cover(self, step: int) -> None:
        for stretch in self._stretches.within(self._covered, step):
            self._open.stretches.mark(*stretch)
        self._covered = step

    def _close(self, now: float, undecided: bool) -> None:
        """The next silence reaches back to the probes whose replies are still due."""
        silence = self._open
        if undecided:
            self._cover(max(self._sent, self._counted))
        elif silence.stretches:
            silence.stretches = Stretches()
        silence.ended, self._covered = now, self._answered
        self._position.silences.append(Silence(again=silence.again, began=now))
        self._down_at = self._waits_from = math.inf

    def _judge(self, count: int) -> None:
        """The oldest silences, by the replies before and after each, and by the canaries."""
        *closed, _ = silences = self._position.silences
        chances = {
            each: each.chance(closed[max(n - NEAREST, 0) : n], closed[n + 1 : n + 1 + AFTER])
            for n, each in enumerate(closed)
            if each.stretches or each in self.outages
        }
        among_others = sum(chance < _UNLIKELY for chance in chances.values()) >= _FEW
        for each in filter(chances.__contains__, closed[:count]):
            bar = _AMONG_OTHERS if among_others else _AGAIN if each.again else _ALONE
            witnessed = each in self.outages and len(each.witnesses()) >= self._needed
            if self._wait and (chances[each] < bar or witnessed):
                each.failed, self.outages[each] = True, None
            if each.failed:
                self._fail(each.stretches.within())
            else:
                self.outages.pop(each, None)
                self._position.unwatched += each.steps * (each.unwatched or chances[each] < _UNLIKELY)
            each.stretches = Stretches()
        silences[:count] = [each for each in closed[:count] if not each.failed][-NEAREST:]

    def _fail(self, stretches: Iterable[Stretch]) -> None:
        for start, stop in stretches:
            self._pass(stop)
            self._position.failed.mark(start, stop)

    def _pass(self, step: int) -> None:
        if step > self._passed:
            self._position.failed.mark(self._passed, step, False)
            self._passed, self._position.step = step, max(self._position.step, step)
