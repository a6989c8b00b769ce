"""What verification finds out about one endpoint."""

from dataclasses import dataclass, field, fields, is_dataclass
from datetime import UTC, datetime
from enum import StrEnum
from ipaddress import IPv4Address, IPv6Address
from typing import Any, NamedTuple

# These are probed once per address, whatever DoQ ports it has.
OTHER_PROTOCOLS = ("do53_udp", "do53_tcp", "dot", "doh", "doh3")
PROTOCOLS = ("doq", *OTHER_PROTOCOLS)
_DOX = ("do53_udp", "do53_tcp", "dot", "doh")


class Endpoint(NamedTuple):
    ip: IPv4Address | IPv6Address
    port: int

    def __str__(self) -> str:
        return f"[{self.ip}]:{self.port}" if self.ip.version == 6 else f"{self.ip}:{self.port}"


class Status(StrEnum):
    """How far an attempt got, from least to most."""

    FAILED = "failed"
    HANDSHAKE = "handshake"
    ANSWERED = "answered"
    RESOLVES = "resolves"

    @property
    def rank(self) -> int:
        return list(Status).index(self)


class Failure(StrEnum):
    TIMEOUT = "timeout"
    REFUSED = "refused"
    UNREACHABLE = "unreachable"
    NO_COMMON_VERSION = "no_common_version"
    NO_COMMON_ALPN = "no_common_alpn"
    TLS_ERROR = "tls_error"
    CLOSED = "closed"
    HTTP_ERROR = "http_error"
    BAD_RESPONSE = "bad_response"
    TOO_LARGE = "too_large"
    EXCLUDED = "excluded"
    LOCAL_ERROR = "local_error"


class Stage(StrEnum):
    CONNECT = "connect"  # nothing has come from the server yet
    HANDSHAKE = "handshake"
    QUERY = "query"


class Framing(StrEnum):
    PREFIXED = "prefixed"
    UNPREFIXED = "unprefixed"


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """The server's own certificate. A part that cannot be decoded is None or empty."""

    sha256: str
    names: tuple[str, ...] = ()  # the DNS names among the SANs
    addresses: tuple[str, ...] = ()  # the IP addresses among them
    subject: str | None = None
    issuer: str | None = None
    not_before: datetime | None = None
    not_after: datetime | None = None
    key_type: str | None = None  # such as ec-p256, rsa-2048, ed25519
    chain_length: int = 1
    chain_bytes: int = 0
    trusted: bool = False  # the chain is in date and leads to a root, whatever its names
    valid_for_address: bool = False
    valid_for_name: bool | None = None  # None when no name was sent


@dataclass(frozen=True, kw_only=True)
class Designation:
    """One SVCB record of the answer to the DDR query (RFC 9462)."""

    priority: int
    target: str
    alpns: tuple[str, ...] = ()
    port: int | None = None  # None stands for the default of each ALPN's transport
    path: str | None = None
    addresses: tuple[str, ...] = ()
    own: bool = False  # it describes the host that gave it, and is not relayed from an upstream


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """How one protocol fared. The status is None if it was not probed."""

    status: Status | None = None
    failure: Failure | None = None
    stage: Stage | None = None
    detail: str | None = None  # the failure in words, for people
    rcode: str | None = None
    server_name: str | None = None  # the name that was sent, if any
    alpn: str | None = None
    certificate: Certificate | None = None

    @property
    def conclusive(self) -> bool:
        """Whether this says anything about the host."""
        return self.status is not None and self.failure not in (Failure.EXCLUDED, Failure.LOCAL_ERROR)

    @property
    def supported(self) -> bool | None:
        return self.status in (Status.ANSWERED, Status.RESOLVES) if self.conclusive else None


@dataclass(frozen=True, kw_only=True)
class ProtocolResult(Verdict):
    """A protocol other than DoQ. What does not apply to it, or was not found out, is None."""

    port: int
    tls_version: str | None = None  # "1.2" or "1.3"
    tls_versions: tuple[str, ...] | None = None
    http_version: str | None = None  # "1.1", "2" or "3"
    http_versions: tuple[str, ...] | None = None
    method: str | None = None
    path: str | None = None
    fast_open: bool | None = None
    keepalive: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Record(Verdict):
    """DoQ at one endpoint, and the other protocols at its address. What was not found out is None."""

    ip: IPv4Address | IPv6Address
    port: int
    time: datetime
    quic_version: str | None = None
    versions: tuple[str, ...] = ()
    alpns: tuple[str, ...] = ()
    exhaustive: bool | None = None  # whether the search for `versions` and `alpns` ran to its end
    framing: Framing | None = None
    resumption: bool | None = None
    ticket_lifetime: int | None = None  # seconds
    zero_rtt: bool | None = None
    new_token: bool | None = None
    retry: bool | None = None
    idle_timeout: float | None = None  # seconds; 0 if the server sets none
    amplification_limited: bool | None = None
    asks_client_certificate: bool | None = None
    quic_library: str | None = None
    quic_fingerprint: str | None = None
    protocols: dict[str, ProtocolResult | None] = field(
        default_factory=lambda: dict.fromkeys(OTHER_PROTOCOLS)
    )
    ddr: tuple[Designation, ...] | None = None

    @property
    def verified(self) -> bool:
        return self.status not in (None, Status.FAILED)

    @property
    def dox(self) -> bool | None:
        """None if that depends on a protocol that was not probed."""
        verdicts = [self, *(self.protocols[name] for name in _DOX)]
        support = {verdict.supported if verdict else None for verdict in verdicts}
        return False if False in support else None if None in support else True

    def to_json(self) -> dict[str, Any]:
        data = dict.fromkeys(("ip", "port", "time")) | _plain(self) | {"dox": self.dox}
        for nested in ("certificate", "protocols", "ddr"):
            data[nested] = data.pop(nested)
        return dict(data)


def _plain(value: Any) -> Any:
    if value is None or type(value) in (str, int, float, bool):
        return value
    if is_dataclass(value):
        return {item.name: _plain(getattr(value, item.name)) for item in fields(value)}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat(timespec="seconds").replace("+00:00", "Z")
    return str(value)
