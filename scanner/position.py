"""What a scan has yet to sweep, and what a resume needs to judge the rest and to report nobody twice."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Any

from blocklists.errors import InputError
from scanner.matching.findings import Canary
from scanner.probes.kinds import PROBES
from scanner.silences import NEAREST, Silence
from scanner.targets.order import ORDER_VERSION, Order
from scanner.targets.stretches import Stretches
from scanner.updates import Counters


@dataclass
class Position:
    """`step` only moves forward, and trails the senders: it passes a step once its reply has had time."""

    step: int
    end: int
    failed: Stretches = field(default_factory=Stretches)  # before `step`, and to be swept again
    silences: list[Silence] = field(default_factory=lambda: [Silence()])  # the latest; the last goes on
    unwatched: int = 0  # steps
    furthest: int = 0  # every step before this one has left at some time
    # Of the steps that may be swept again: the responders that the caller has, each as its step times
    # `Order.responders_per_step` plus its place among those, and the steps that accepted a scout's SYN.
    reported: set[int] = field(default_factory=set)
    accepted: set[int] = field(default_factory=set)
    canaries: list[Canary] = field(default_factory=list)
    counters: Counters = field(default_factory=Counters)
    probed_at: float = 0.0  # when the last of the `canaries` was, in Unix time

    def forget(self, before: int, kinds: int) -> None:
        """Only what has failed can be swept again `before` that step."""
        self.reported = {key for key in self.reported if key >= before * kinds or key // kinds in self.failed}
        self.accepted = {step for step in self.accepted if step >= before or step in self.failed}

    def to_json(self, order: Order, outages: Container[Silence] = ()) -> dict[str, Any]:
        """A resume has no canary's word on what only looks like one of the `outages`, so that has failed."""
        behind = self.step * order.responders_per_step
        first = next((n for n, each in enumerate(self.silences) if each.stretches), len(self.silences))
        evidence = self.silences[max(first - NEAREST - 1, 0) :]
        return {
            "order": _identity(order),
            **{name: getattr(self, name) for name in ("step", "end", "unwatched", "furthest")},
            "failed": list(map(list, self.failed.within())),
            "silences": [each.to_json(each in outages) for each in evidence],
            "reported": [key - behind for key in self.reported],
            "accepted": [n - self.step for n in self.accepted if n >= self.step or n in self.failed],
            "canaries": [[str(ip_address(address)), port, probe] for address, port, probe in self.canaries],
            "probed_at": round(self.probed_at, 1),
            "counters": self.counters.to_json(),
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any], order: Order) -> "Position":
        try:
            if data["order"] != _identity(order):
                raise InputError("the position to resume from belongs to another scan, or another doqscan")
            step, end = int(data["step"]), int(data["end"])

            def checked(stretches: list[Any]) -> Stretches:
                if not all(0 <= start <= stop <= end <= order.length for start, stop in stretches):
                    raise ValueError
                return Stretches((int(start), int(stop)) for start, stop in stretches)

            # Releases up to 0.3 lack the newer keys. Theirs had a step from which nobody had replied, steps
            # behind `step` that had only accepted a SYN, a counter of Retries, and no place for a drop.
            counters = Counters(**{name: int(n) for name, n in data["counters"].items() if name != "retries"})
            accepted = {step + int(one) for one in data.get("accepted", ())}
            again = [*data.get("failed", ()), *([n, n + 1] for n in accepted), [data.get("doubt", step), end]]
            canaries = [Canary(ip_address(ip).packed, *rest) for ip, *rest in data.get("canaries", ())]
            if not all(each.probe in PROBES and each.port in range(1, 65536) for each in canaries):
                raise ValueError
            silences = [
                Silence(int(steps), float(seconds), heard, again, unwatched, failed, checked(its))
                for steps, seconds, heard, again, unwatched, failed, its in data.get("silences", ())
            ]
            return cls(
                step,
                end,
                Stretches(checked([*again, [step, end]]).within(0, step)),
                silences or [Silence()],
                int(data.get("unwatched", step * bool(counters.dropped))),
                int(data.get("furthest", step)),
                {step * order.responders_per_step + int(key) for key in data["reported"]},
                accepted,
                canaries,
                counters,
                float(data.get("probed_at", 0)),
            )
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError):
            raise InputError("the position to resume from is damaged") from None


def _identity(order: Order) -> str:
    settings = order.settings
    parts = (ORDER_VERSION, settings.seed, settings.shard, settings.shards, order.length, *settings.probes)
    scouted = ("scout", settings.scout_port, *settings.ports) if settings.scout else ()
    return " ".join(map(str, parts + scouted))


def is_at_end(position: Mapping[str, Any]) -> bool:
    """Whether a resume from this stored position would have nothing to send or to judge."""
    undecided = any(stretches for *_, stretches in position["silences"])
    return position["step"] == position["end"] and not position["failed"] and not undecided
