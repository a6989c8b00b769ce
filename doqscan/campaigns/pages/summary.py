"""Sums up loads for each page and protocol, by the same rules as the views."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from statistics import fmean, median
from typing import Any

from blocklists.addresses import Address
from doqscan.campaigns.pages.load import Load
from doqscan.campaigns.targets import PROTOCOL_ORDER

_COUNTS = ("loads", "failed", "resumed", "zero_rtt")
_TIMES = ("fcp_ms", "plt_ms", "dns_ms")
_BASELINES = {"vs_do53_percent": "do53_udp", "vs_doh_percent": "doh"}


class Summary:
    columns: Sequence[str] = ("url", "protocol", *_COUNTS, "queries", *_TIMES, *_BASELINES)

    def __init__(self, pages: Sequence[str]) -> None:
        self.loads = 0
        self.failures: Counter[str] = Counter()
        self.examples: dict[str, Load] = {}  # the first of each cause
        self._pages = pages
        self._counts: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
        self._values: dict[tuple[str, str, str], list[float]] = defaultdict(list)
        self._load_times: dict[tuple[str, str], dict[Address, list[float]]] = defaultdict(dict)

    def add(self, load: Load) -> None:
        self.loads += 1
        facts = (True, load.failure, load.resumed, load.zero_rtt)
        self._counts[load.url, load.protocol].update(
            n for n, fact in zip(_COUNTS, facts, strict=True) if fact
        )
        if load.failure:
            self.failures[load.failure] += 1
            self.examples.setdefault(load.failure, load)
        elif load.plt_ms is not None:
            self._load_times[load.url, load.protocol].setdefault(load.ip, []).append(load.plt_ms)
            for name in ("queries", *_TIMES):
                if (value := getattr(load, name)) is not None:
                    self._values[load.url, load.protocol, name].append(value)

    def rows(self) -> Iterator[dict[str, Any]]:
        for url, protocol in ((url, protocol) for url in self._pages for protocol in PROTOCOL_ORDER):
            if counts := self._counts.get((url, protocol)):
                row: dict[str, Any] = {"url": url, "protocol": protocol} | {n: counts[n] for n in _COUNTS}
                for name in ("queries", *_TIMES):
                    values = self._values[url, protocol, name]
                    row[name] = round((fmean if name == "queries" else median)(values), 1) if values else None
                yield row | {name: self._slower(url, protocol, other) for name, other in _BASELINES.items()}

    def _slower(self, url: str, protocol: str, baseline: str) -> float | None:
        """The median over the resolvers at which both loaded, of how their medians differ."""
        own, other = self._load_times[url, protocol], self._load_times[url, baseline]
        ratios = [median(own[ip]) / base for ip in own.keys() & other.keys() if (base := median(other[ip]))]
        return round(100 * (median(ratios) - 1), 1) if ratios and protocol != baseline else None
