"""An endpoint to verify, with the name that it goes by."""

from dataclasses import KW_ONLY, dataclass, field
from ipaddress import IPv4Address, IPv6Address

from blocklists.errors import InputError
from verifier.record import Endpoint, Record
from verifier.text import is_hostname


@dataclass(frozen=True, slots=True)
class Target:
    """Two names at one endpoint are two targets, and each gets a record."""

    ip: IPv4Address | IPv6Address
    port: int
    # Sent as SNI and HTTP authority on every protocol, in place of `--sni`. It is never looked up.
    server_name: str | None = None
    _: KW_ONLY
    # Without a `server_name` or `--sni`, DoQ tries this one first, and then goes on as if there were none.
    likely_name: str | None = None
    verdict: Record | None = field(default=None, compare=False)  # on DoQ, if that is known already
    spare: bool = False  # its other protocols are probed only if it is verified
    designated: bool = False  # DDR led here, and is not followed any further
    again: bool = False  # it has been given before, and is to get another record
    resurvey: bool = False  # its other protocols are probed anew
    hasty: bool = False  # a handshake that times out is not repeated, since the caller will ask again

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
