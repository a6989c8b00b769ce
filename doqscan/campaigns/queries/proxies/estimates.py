"""Turns the times taken through a tunnel into those that a client at its exit would have seen."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from doqscan.campaigns.queries.sample import Sample
from doqscan.campaigns.queries.timing import with_averages

# A leg is unsteady if that of the connection before differed by more than both of these.
STEADY_MS, STEADY_SHARE = 5.0, 0.1

_SIZES = ("bytes", "handshake_sent_bytes", "handshake_received_bytes", "query_bytes", "response_bytes")


@dataclass(frozen=True, kw_only=True)
class Detour:
    """What a proxy added to one connection. Times are in milliseconds."""

    leg: float  # the round trip between us and the exit
    earlier_leg: float  # that of the connection before
    from_headers: bool = False
    opening: float | None = None  # of a TCP tunnel, and None over UDP
    own: float | None = None  # the part of that which the proxy spent itself
    handshake_trips: int = 0
    held_back: bool = False  # the server answered early data only once the handshake was over

    @property
    def spread(self) -> float:
        return abs(self.leg - self.earlier_leg)

    @property
    def steady(self) -> bool:
        return self.leg >= 0 and self.spread <= max(STEADY_MS, STEADY_SHARE * self.leg)


def at_the_exit(samples: Sequence[Sample], detour: Detour) -> list[Sample]:
    """The samples of one connection, with their times as estimates, and the raw times beside them."""
    estimates = [_estimate(sample, detour) for sample in samples]
    if not (estimates and estimates[0].mode == "reused" and detour.steady):
        return estimates
    # The averages keep disturbed samples, and so have to mind their own sign.
    averaged = with_averages(estimates)
    return [replace(each, average_ms=None) if (each.average_ms or 0) < 0 else each for each in averaged]


def longest_chain(departures: Sequence[float], arrivals: Sequence[float], leg: float) -> int:
    """How many round trips in a row led up to the last arrival. Both lists are sorted moments.

    A datagram can be the reply to one of ours only if it came at least half a round trip later. The half
    allows for jitter, and for a first reply that the server was slow to make.
    """
    if not arrivals or not (before_first := bisect_left(departures, arrivals[0])):
        return 0
    soonest = max(leg, arrivals[0] - departures[before_first - 1]) / 2
    count, moment = 1, arrivals[-1]
    while sent := bisect_right(departures, moment - soonest):
        if not (heard := bisect_left(arrivals, departures[sent - 1])):
            break
        count, moment = count + 1, arrivals[heard - 1]
    return count


def _estimate(sample: Sample, detour: Detour) -> Sample:
    first = sample.position == 1
    own = (detour.own or 0) if first else 0
    handshake, resolve, total = _round_trips(sample, detour)
    times = {
        "handshake_ms": _less(sample.handshake_ms, handshake * detour.leg + own),
        "resolve_ms": _less(sample.resolve_ms, resolve * detour.leg),
        "total_ms": _less(sample.total_ms, total * detour.leg + own),
    }
    rtt = _less(sample.rtt_ms, detour.leg)
    fields: dict[str, Any] = times | {f"raw_{name}": getattr(sample, name) for name in times}
    if detour.opening is not None:  # the exit's TCP has segments and options of its own
        fields |= dict.fromkeys(_SIZES)
    return replace(
        sample,
        **fields,
        rtt_ms=rtt if rtt is not None and rtt >= 0 else None,
        average_ms=None,
        disturbed=sample.disturbed or not detour.steady or any((ms or 0) < 0 for ms in times.values()),
        leg_ms=round(detour.leg, 3),
        leg_source="headers" if detour.from_headers else "tcp",
        leg_spread_ms=round(detour.spread, 3),
        round_trips=None if sample.total_ms is None else total,
        open_ms=_less(detour.opening, 0) if first else None,
        proxy_ms=_less(detour.own, 0) if first else None,
    )


def _round_trips(sample: Sample, detour: Detour) -> tuple[int, int, int]:
    """Those in the handshake, in the resolve time and in the total."""
    if sample.handshake_ms is None:
        return 0, 1, 1
    handshake = detour.handshake_trips
    if (sample.total_ms or 0) >= round(sample.handshake_ms + (sample.resolve_ms or 0), 3):
        return handshake, 1, handshake + 1
    # The times overlap, so the query left as early data. If the server refused that, it was sent again.
    total = handshake + (detour.held_back or not sample.zero_rtt)
    return handshake, total, total


def _less(ms: float | None, taken_out: float) -> float | None:
    return None if ms is None else round(ms - taken_out, 3)
