"""How far a scan has safely come, and what a resume must not report again."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from blocklists.errors import InputError
from scanner.targets.order import ORDER_VERSION, Order
from scanner.updates import Counters


@dataclass
class Position:
    """`step` trails the senders: a step is behind it only once its reply has had time to arrive.

    A resume probes again from there. `reported` holds the responders from that stretch that the caller has
    already, each as its step times the number of probe kinds, plus its kind.
    """

    step: int
    end: int
    reported: set[int] = field(default_factory=set)
    counters: Counters = field(default_factory=Counters)
    _sent: deque[tuple[float, int]] = field(default_factory=deque)

    def note_sent(self, step: int, now: float) -> None:
        """All steps before this one have left."""
        if not self._sent or self._sent[-1][1] != step:
            self._sent.append((now, step))

    def settle(self, answered_until: float, kinds: int) -> None:
        """All replies to what had left by then are in."""
        while self._sent and self._sent[0][0] <= answered_until:
            self.step = self._sent.popleft()[1]
        behind = self.step * kinds
        self.reported = {key for key in self.reported if key >= behind}

    def to_json(self, order: Order) -> dict[str, Any]:
        behind = self.step * len(order.settings.probes)
        return {
            "order": _identity(order),
            "step": self.step,
            "end": self.end,
            "reported": [key - behind for key in self.reported],
            "counters": self.counters.to_json(),
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any], order: Order) -> "Position":
        try:
            if data["order"] != _identity(order):
                raise InputError("the position to resume from belongs to another scan, or another doqscan")
            step, end = int(data["step"]), int(data["end"])
            reported = {step * len(order.settings.probes) + int(key) for key in data["reported"]}
            counters = Counters(**{name: int(count) for name, count in data["counters"].items()})
            if 0 <= step <= end <= order.length:
                return cls(step, end, reported, counters)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError):
            pass
        raise InputError("the position to resume from is damaged")


def _identity(order: Order) -> str:
    settings = order.settings
    parts = (ORDER_VERSION, settings.seed, settings.shard, settings.shards, order.length, *settings.probes)
    return " ".join(map(str, parts))
