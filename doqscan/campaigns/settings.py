"""How a campaign of any kind reaches its resolvers, and how often."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Self, TypeVar

from blocklists.errors import InputError
from verifier.record import PROTOCOLS
from verifier.settings import VerifySettings

MAX_ROUNDS = 100_000


def check_count(flag: str, count: int, most: int) -> None:
    if not 1 <= count <= most:
        raise InputError(f"{flag} must be between 1 and {most:,}, not {count}")


@dataclass(frozen=True, kw_only=True)
class CampaignSettings:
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


Settings = TypeVar("Settings", bound=CampaignSettings)
