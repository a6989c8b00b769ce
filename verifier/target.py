"""An endpoint to verify, with the name that it goes by."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address

from blocklists.errors import InputError
from verifier.record import Endpoint
from verifier.text import is_hostname


@dataclass(frozen=True, slots=True)
class Target:
    """Two names at one endpoint are two targets, and each gets a record."""

    ip: IPv4Address | IPv6Address
    port: int
    # Sent as SNI and HTTP authority on every protocol, in place of `--sni`. It is never looked up.
    server_name: str | None = None

    def __post_init__(self) -> None:
        if self.server_name is not None:
            name = self.server_name.removesuffix(".")
            if not is_hostname(name):
                raise InputError(f"{self.server_name!r} is not a host name; give one such as dns.example.com")
            object.__setattr__(self, "server_name", name.lower())

    @property
    def endpoint(self) -> Endpoint:
        return Endpoint(self.ip, self.port)

    def __str__(self) -> str:
        return f"{self.endpoint}#{self.server_name}" if self.server_name else str(self.endpoint)
