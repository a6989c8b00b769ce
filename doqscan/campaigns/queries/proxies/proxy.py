"""What a proxy is, and the error for all that goes wrong with one."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from blocklists.addresses import Address
from doqscan.campaigns.targets import Target
from verifier.failures import AttemptFailed
from verifier.record import PROTOCOLS, Failure

OVER_UDP = ("do53_udp", "doq", "doh3")


@dataclass(frozen=True, kw_only=True)
class Proxy:
    scheme: str  # http or socks5
    host: Address | str
    port: int
    # User and password. Some providers put their secret in the user's name, so neither is ever shown.
    login: tuple[bytes, bytes] | None = field(default=None, repr=False)
    name: str | None = None

    @property
    def vantage(self) -> str:
        host = f"[{self.host}]" if ":" in str(self.host) else self.host
        return self.name or f"{self.scheme}://{host}:{self.port}"

    @property
    def protocols(self) -> tuple[str, ...]:
        """Those that a proxy of its kind can carry."""
        return tuple(name for name in PROTOCOLS if self.scheme == "socks5" or name not in OVER_UDP)

    def carried(self, targets: Sequence[Target]) -> list[Target]:
        """The targets, each with only those protocols."""
        protocols = self.protocols
        return [
            replace(target, routes=tuple(route for route in target.routes if route.protocol in protocols))
            for target in targets
        ]


class ProxyTrouble(AttemptFailed):
    """A measurement could not be made, and the proxy may be why. The text holds no words of the proxy's."""

    final = True  # asking in another way is no cure

    def __init__(self, detail: str) -> None:
        super().__init__(Failure.LOCAL_ERROR, detail)


class Unusable(ProxyTrouble):
    """The proxy would have done the same for any target."""


class NoUdp(ProxyTrouble):
    """The proxy carries only TCP."""
