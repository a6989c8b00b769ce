"""What the stub was asked to do, checked before anything listens."""

from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address

from blocklists.errors import InputError
from blocklists.reserved import RESERVED
from blocklists.sets import AddressSet
from doqscan.formats.servers import parse_server
from verifier.record import Endpoint

# Ranks in --popular: sites up to the first need no decoys, and those up to the second serve as decoys.
COMMON, DRAWN_FROM = 500, 50
_LOOPBACK = AddressSet.of("127.0.0.0/8", "::1")
# The public addresses that may be clients: as many as a large organisation has.
_MAX_PUBLIC_V4, _MAX_PUBLIC_V6 = 1 << 16, 1 << 96


@dataclass(frozen=True, kw_only=True)
class StubSettings:
    listen: Sequence[Endpoint] = (Endpoint(IPv4Address("127.0.0.1"), 5300),)
    allow_clients: AddressSet = AddressSet()  # noqa: RUF009 (it is frozen)
    race: int = 2
    insert: int = 0
    popular: Sequence[str] = ()  # by rank
    direct: Sequence[str] = ()  # zones
    ca_file: str | None = None
    insecure: bool = False
    cache: bool = True
    zero_rtt: bool = True
    metrics: Endpoint | None = None
    log_queries: bool = False

    def __post_init__(self) -> None:
        if self.insert and not self.popular:
            raise InputError("--insert needs --popular FILE, with the names to insert")
        if exposed := [at for at in self.listen if not at.ip.is_loopback and not self.allow_clients]:
            raise InputError(f"--listen {exposed[0]} is not loopback; say who may ask with --allow-clients")
        public = self.allow_clients - RESERVED
        if public.v4.size > _MAX_PUBLIC_V4 or public.v6.size > _MAX_PUBLIC_V6:
            raise InputError(
                "--allow-clients would make this an open resolver; "
                "it takes at most a /16 of public IPv4 addresses and a /32 of IPv6"
            )

    def clients_of(self, listener: Endpoint) -> AddressSet:
        """A listener on loopback serves this whole machine, unless the ranges name a part of loopback."""
        if listener.ip.is_loopback and not self.allow_clients & _LOOPBACK:
            return _LOOPBACK
        return self.allow_clients

    def listens_at(self, endpoint: Endpoint) -> bool:
        """Whether a query to this endpoint is sure to come back to the stub."""
        ip = endpoint.ip
        return any(
            (at.port, at.ip.version) == (endpoint.port, ip.version)
            and (at.ip == ip or (at.ip.is_unspecified and ip.is_loopback))
            for at in self.listen
        )


def parse_listener(text: str, default_port: int | None = 53) -> Endpoint:
    """`ADDRESS:PORT`, an address, or a port of 127.0.0.1."""
    port = text.strip().removeprefix(":")
    server = parse_server(f"127.0.0.1:{port}" if port.isdigit() else text)
    if server.ip is None or server.name or server.protocol or not (number := server.port or default_port):
        raise InputError(f"{text!r} is not an address with a port, such as 127.0.0.1:5300 or [::1]:5300")
    return Endpoint(server.ip, number)
