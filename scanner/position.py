"""How far a scan has safely come, and what a resume must not report again."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from blocklists.errors import InputError
from scanner.targets.order import ORDER_VERSION, Order
from scanner.updates import Counters

_CHANCE = 1e-4
_ENOUGH = 64  # responders, after which a gap that has not shown is shorter than a sixth of their time


@dataclass
class Position:
    """`step` trails the senders: a step is behind it only once its reply has had time to arrive.

    A resume probes again from there. `reported` holds the responders from that stretch that the caller has
    already, each as its step times `Order.responders_per_step`, plus its place among those.

    In a scouted scan a step is a SYN. One that is accepted stays in `accepted` until its QUIC probes have had
    their time too, and a resume starts by sending those probes.
    """

    step: int
    end: int
    reported: set[int] = field(default_factory=set)
    counters: Counters = field(default_factory=Counters)
    accepted: deque[int] = field(default_factory=deque)  # in the order of the senders' queue
    # Nobody replied for a while from this step on, with no canary to tell why. `reported` reaches back to it.
    doubt: int | None = None
    furthest: int = 0  # every step before this one has left at some time
    _sent: deque[tuple[float, int, int]] = field(default_factory=deque)
    _answered: int = 0  # places in that queue, from the start of this run
    _covered: int = 0  # those of them that have left `accepted`

    def note_sent(self, step: int, now: float, place: int = 0) -> None:
        """All steps before this one have left, and so have the probes for all places before this one."""
        self.furthest = max(self.furthest, step)
        if not self._sent or self._sent[-1][1:] != (step, place):
            self._sent.append((now, step, place))

    def settle(self, answered_until: float, kinds: int) -> list[int]:
        """All replies to what had left by then are in. Returns the accepted steps that are now covered."""
        while self._sent and self._sent[0][0] <= answered_until:
            _, self.step, self._answered = self._sent.popleft()
        covered = []
        # One that a resume would send a SYN to again stays, so that it is not counted twice.
        while self.accepted and self._covered < self._answered and self.accepted[0] < self.step:
            covered.append(self.accepted.popleft())
            self._covered += 1
        behind, waiting = (self.step if self.doubt is None else self.doubt) * kinds, set(self.accepted)
        self.reported = {key for key in self.reported if key >= behind or key // kinds in waiting}
        return covered

    def began_in_an_outage(self, kinds: int) -> bool:
        """Whether the responders since `doubt` begin too late for chance: the order spreads them evenly."""
        if self.doubt is None:
            return False
        steps = {key // kinds for key in self.reported if key >= self.doubt * kinds}
        if (
            steps
            and ((max(steps) - min(steps) + 1) / (max(steps) - self.doubt + 1)) ** (len(steps) - 1) < _CHANCE
        ):
            return True
        if len(steps) >= _ENOUGH:
            self.doubt = None
        return False

    def return_to_doubt(self) -> None:
        if self.doubt is not None:
            self.step, self.doubt = self.doubt, None
            self._sent.clear()

    def afresh(self) -> "Position":
        """For new processes, which go on from here."""
        return replace(self, _sent=deque(), _answered=0, _covered=0)

    def to_json(self, order: Order) -> dict[str, Any]:
        behind = self.step * order.responders_per_step
        stored = {
            "order": _identity(order),
            "step": self.step,
            "end": self.end,
            "furthest": self.furthest,
            "reported": [key - behind for key in self.reported],
            "counters": self.counters.to_json(),
        }
        if order.settings.scout:
            stored["accepted"] = [step - self.step for step in self.accepted]
        return stored if self.doubt is None else stored | {"doubt": self.doubt}

    @classmethod
    def from_json(cls, data: Mapping[str, Any], order: Order) -> "Position":
        try:
            if data["order"] != _identity(order):
                raise InputError("the position to resume from belongs to another scan, or another doqscan")
            step, end = int(data["step"]), int(data["end"])
            reported = {step * order.responders_per_step + int(key) for key in data["reported"]}
            # Release 0.3 also counted its answers to Retry.
            counters = Counters(**{name: int(n) for name, n in data["counters"].items() if name != "retries"})
            accepted = deque(step + int(one) for one in (data["accepted"] if order.settings.scout else ()))
            doubt = int(data["doubt"]) if "doubt" in data else None
            if 0 <= (doubt or 0) <= step <= end <= order.length and all(0 <= one < end for one in accepted):
                return cls(step, end, reported, counters, accepted, doubt, int(data.get("furthest", step)))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError):
            pass
        raise InputError("the position to resume from is damaged")


def _identity(order: Order) -> str:
    settings = order.settings
    parts = (ORDER_VERSION, settings.seed, settings.shard, settings.shards, order.length, *settings.probes)
    scouted = ("scout", settings.scout_port, *settings.ports) if settings.scout else ()
    return " ".join(map(str, parts + scouted))


def is_at_end(position: Mapping[str, Any]) -> bool:
    """Whether a resume from this stored position would have nothing to send."""
    return position["step"] == position["end"] and not position.get("accepted")
