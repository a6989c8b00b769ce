"""Sums up samples for each protocol, by the same rules as the views."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from blocklists.addresses import Address
from doqscan.campaigns.queries.sample import Sample
from doqscan.campaigns.queries.settings import MeasureSettings
from doqscan.campaigns.targets import PROTOCOL_ORDER

BATCH_SIZES = (1, 10, 100)

_COUNTS = ("samples", "failed", "other_rcode", "disturbed", "resumed", "zero_rtt")
_TIMES = ("handshake_ms", "resolve_ms", "total_ms")

_Key = tuple[str, Address | None, str]  # vantage point, resolver and protocol


class Summary:
    """Has a row for each protocol. Proxies, and `per_resolver`, split these further."""

    def __init__(self, settings: MeasureSettings, per_resolver: bool = False) -> None:
        self._per_resolver = per_resolver
        reused = settings.mode == "reused"
        sizes = sorted({min(size, settings.batch) for size in BATCH_SIZES}) if reused else []
        self._averages = {size: f"average_{size}_ms" for size in sizes}
        self._medians = [*_TIMES, *self._averages.values(), "bytes"]
        self._of_proxy = ["leg_ms", *["exit_dns_ms"] * bool(settings.cache_miss)] * settings.proxied
        self._counts: dict[_Key, Counter[str]] = defaultdict(Counter)
        self._values: dict[tuple[_Key, str], array[float]] = defaultdict(lambda: array("d"))
        keys = [*["vantage"] * settings.proxied, *["ip"] * per_resolver, "protocol"]
        self.columns: Sequence[str] = [
            *keys,
            *_COUNTS,
            *self._medians,
            "total_p95_ms",
            "retry",
            *self._of_proxy,
        ]

    def add(self, sample: Sample) -> None:
        key = sample.vantage, sample.ip if self._per_resolver else None, sample.protocol
        answered = sample.rcode == "NOERROR"
        other_rcode, disturbed = bool(sample.rcode) and not answered, answered and sample.disturbed
        facts = (True, sample.failure, other_rcode, disturbed, sample.resumed, sample.zero_rtt)
        self._counts[key].update(name for name, fact in zip(_COUNTS, facts, strict=True) if fact)
        self._counts[key]["retry"] += sample.retry
        values = {name: getattr(sample, name) for name in _TIMES if sample.timed}
        values |= {name: getattr(sample, name) for name in self._of_proxy if sample.position == 1}
        values["bytes"] = sample.bytes if answered else None
        if sample.position in self._averages:
            values[self._averages[sample.position]] = sample.average_ms
        for name, value in values.items():
            if value is not None:
                self._values[key, name].append(value)

    def count(self, name: str) -> int:
        return sum(counts[name] for counts in self._counts.values())

    def rows(self) -> Iterator[dict[str, Any]]:
        for key in sorted(self._counts, key=_place):
            row: dict[str, Any] = dict(zip(("vantage", "ip", "protocol"), key, strict=True))
            row |= {name: self._counts[key][name] for name in (*_COUNTS, "retry")}
            row |= {name: self._percentile(key, name, 50) for name in (*self._medians, *self._of_proxy)}
            row["total_p95_ms"] = self._percentile(key, "total_ms", 95)
            row["bytes"] = row["bytes"] and round(row["bytes"])
            yield {name: row[name] for name in self.columns}

    def _percentile(self, key: _Key, name: str, percent: int) -> float | None:
        values = self._values[key, name]
        return round(float(np.percentile(values, percent)), 3) if values else None


def _place(key: _Key) -> tuple[object, ...]:
    vantage, ip, protocol = key
    return vantage, ip and (ip.version, ip), PROTOCOL_ORDER.index(protocol)
