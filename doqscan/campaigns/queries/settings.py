"""What to measure, by which method, and how often."""

import secrets
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from itertools import cycle, islice
from typing import Any, Self

from blocklists.errors import InputError
from verifier.record import PROTOCOLS
from verifier.settings import VerifySettings

MODES = ("resumed", "cold", "reused")
MAX_ROUNDS = 100_000
MAX_BATCH = 1000
MAX_CONCURRENCY = 1000
_LABEL_BYTES = 8


def check_count(flag: str, count: int, most: int) -> None:
    if not 1 <= count <= most:
        raise InputError(f"{flag} must be between 1 and {most:,}, not {count}")


@dataclass(frozen=True, kw_only=True)
class CampaignSettings:
    """What single queries and page loads have in common."""

    protocols: tuple[str, ...] | None = None  # None: all but those that a target is known to lack
    zero_rtt: bool = True
    rounds: int = 1
    every: float = 0.0  # seconds from the start of one round to the start of the next
    timeout: float = VerifySettings.timeout
    seed: int | None = None  # of the order
    sni: str | None = None
    do53_port: int = VerifySettings.do53_port
    dot_port: int = VerifySettings.dot_port
    doh_port: int = VerifySettings.doh_port
    doh_path: str = VerifySettings.doh_path
    proxied: bool = False  # the vantage points are proxies, and the times are estimates

    def __post_init__(self) -> None:
        if self.protocols is not None:
            object.__setattr__(self, "protocols", tuple(name.lower() for name in self.protocols))
        known = self.dialing.protocols
        if self.protocols is not None:
            object.__setattr__(self, "protocols", known)
        check_count("--rounds", self.rounds, MAX_ROUNDS)
        if not 0 <= self.every <= 366 * 86400:
            raise InputError("--every must be between 0 and a year")

    @property
    def dialing(self) -> VerifySettings:
        """The settings that we share with the verifier, which also checks them."""
        shared = ("timeout", "sni", "do53_port", "dot_port", "doh_port", "doh_path")
        protocols = PROTOCOLS if self.protocols is None else self.protocols
        return VerifySettings(protocols=protocols, **{name: getattr(self, name) for name in shared})

    @property
    def method(self) -> str:
        """Samples of different methods are never pooled."""
        raise NotImplementedError

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        return cls(**{item.name: data[item.name] for item in fields(cls) if item.name in data})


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
