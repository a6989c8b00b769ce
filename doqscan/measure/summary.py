"""Sums up samples for each protocol, by the same rules as the views."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from doqscan.measure.sample import Sample
from doqscan.measure.settings import MeasureSettings

# From the least set-up to the most.
PROTOCOL_ORDER = ("do53_udp", "do53_tcp", "doq", "doh3", "dot", "doh")
BATCH_SIZES = (1, 10, 100)

_COUNTS = ("samples", "failed", "other_rcode", "disturbed", "resumed", "zero_rtt")
_TIMES = ("handshake_ms", "resolve_ms", "total_ms")


class Summary:
    def __init__(self, settings: MeasureSettings) -> None:
        reused = settings.mode == "reused"
        sizes = sorted({min(size, settings.batch) for size in BATCH_SIZES}) if reused else []
        self._averages = {size: f"average_{size}_ms" for size in sizes}
        self._medians = [*_TIMES, *self._averages.values(), "bytes"]
        self._counts: dict[str, Counter[str]] = defaultdict(Counter)
        self._values: dict[tuple[str, str], array[float]] = defaultdict(lambda: array("d"))
        self.columns = ["protocol", *_COUNTS, *self._medians, "total_p95_ms", "retry"]

    def add(self, samples: Iterable[Sample]) -> None:
        for sample in samples:
            answered = sample.rcode == "NOERROR"
            other_rcode, disturbed = bool(sample.rcode) and not answered, answered and sample.disturbed
            facts = (True, sample.failure, other_rcode, disturbed, sample.resumed, sample.zero_rtt)
            self._counts[sample.protocol].update(
                name for name, fact in zip(_COUNTS, facts, strict=True) if fact
            )
            self._counts[sample.protocol]["retry"] += sample.retry
            values = {name: getattr(sample, name) for name in _TIMES if sample.timed}
            values["bytes"] = sample.bytes if answered else None
            if sample.position in self._averages:
                values[self._averages[sample.position]] = sample.average_ms
            for name, value in values.items():
                if value is not None:
                    self._values[sample.protocol, name].append(value)

    def count(self, name: str) -> int:
        return sum(counts[name] for counts in self._counts.values())

    def rows(self) -> Iterator[dict[str, Any]]:
        for protocol in sorted(self._counts, key=PROTOCOL_ORDER.index):
            row: dict[str, Any] = {"protocol": protocol}
            row |= {name: self._counts[protocol][name] for name in _COUNTS}
            row |= {name: self._percentile(protocol, name, 50) for name in self._medians}
            row |= {"total_p95_ms": self._percentile(protocol, "total_ms", 95)}
            row |= {"retry": self._counts[protocol]["retry"]}
            yield row | {"bytes": row["bytes"] and round(row["bytes"])}

    def _percentile(self, protocol: str, name: str, percent: int) -> float | None:
        values = self._values[protocol, name]
        return round(float(np.percentile(values, percent)), 3) if values else None
