"""Which queries to time, and by which method."""

import secrets
from dataclasses import dataclass
from itertools import cycle, islice

from blocklists.errors import InputError
from doqscan.campaigns.settings import CampaignSettings, check_count
from verifier.settings import VerifySettings

MODES = ("resumed", "cold", "reused")
MAX_BATCH = 1000
MAX_CONCURRENCY = 1000
_LABEL_BYTES = 8


@dataclass(frozen=True, kw_only=True)
class MeasureSettings(CampaignSettings):
    queries: tuple[str, ...] = (VerifySettings.query,)
    mode: str = "resumed"
    batch: int = 100  # queries on a reused connection
    cache_miss: str | None = None  # a zone, under which every query gets a new name
    concurrency: int = 8  # resolvers at a time
    max_lag: float = 2.0  # milliseconds

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "queries", tuple(self.queries))
        object.__setattr__(self, "mode", self.mode.lower())
        check_count("--batch", self.batch, MAX_BATCH)
        check_count("--concurrency", self.concurrency, MAX_CONCURRENCY)
        if not 0 < self.max_lag <= 60_000:
            raise InputError(f"--max-lag must be above 0 and at most 60000 milliseconds, not {self.max_lag}")
        self._check_names()

    @property
    def method(self) -> str:
        no_early_data = ", no 0-RTT" * (self.mode == "resumed" and not self.zero_rtt)
        return (
            self.mode + no_early_data + ", cache miss" * bool(self.cache_miss) + ", via proxy" * self.proxied
        )

    @property
    def queries_per_connection(self) -> int:
        return self.batch if self.mode == "reused" else 1

    def names(self) -> tuple[list[str], list[str]]:
        """The names for one measurement: those that warm the cache, and those that are timed."""
        count = self.queries_per_connection
        if self.cache_miss:
            # The first one puts the zone's delegation in the cache.
            first, *timed = (f"{secrets.token_hex(_LABEL_BYTES)}.{self.cache_miss}" for _ in range(1 + count))
            return [first], timed
        timed = list(islice(cycle(self.queries), count))
        return list(dict.fromkeys(timed)), timed

    def _check_names(self) -> None:
        if self.mode not in MODES:
            raise InputError(f"--mode has no {self.mode!r}; choose from {', '.join(MODES)}")
        if not 1 <= len(self.queries) <= self.queries_per_connection:
            raise InputError("give one --query, or with --mode reused as many as --batch")
        for name in self.queries:
            VerifySettings(query=name)
        if self.cache_miss is None:
            return
        try:
            VerifySettings(query=f"{'00' * _LABEL_BYTES}.{self.cache_miss}")
        except InputError:
            raise InputError(
                f"--cache-miss {self.cache_miss!r} is not a zone with room for a label"
            ) from None
        if "." not in self.cache_miss.strip("."):
            raise InputError("--cache-miss needs a zone of your own, and not the root or a top-level domain")
