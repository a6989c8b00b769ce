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

    @property
    def is_silence(self) -> bool:
        """Whether the server itself may have said nothing."""
        return self in (Failure.TIMEOUT, Failure.REFUSED, Failure.UNREACHABLE)


OUR_FAILURES = (Failure.EXCLUDED, Failure.LOCAL_ERROR)  # these say nothing about the host


class Stage(StrEnum):
    CONNECT = "connect"  # nothing has come from the server yet
    HANDSHAKE = "handshake"
    QUERY = "query"


class Framing(StrEnum):
    PREFIXED = "prefixed"
    UNPREFIXED = "unprefixed"


class Problem(StrEnum):
    """Why a chain is not trusted. The first two say that the dates are its only fault."""

    EXPIRED = "expired"
    NOT_YET_VALID = "not_yet_valid"
    SELF_SIGNED = "self_signed"
    UNKNOWN_ISSUER = "unknown_issuer"
    WRONG_USAGE = "wrong_usage"
    WEAK = "weak"
    INVALID = "invalid"

    @property
    def words(self) -> str:
        return _PROBLEM_WORDS[self]


_PROBLEM_WORDS = {
    Problem.EXPIRED: "it, or an issuer's certificate, has expired",
    Problem.NOT_YET_VALID: "it, or an issuer's certificate, is not valid yet",
    Problem.SELF_SIGNED: "it is self-signed",
    Problem.UNKNOWN_ISSUER: "its issuer is unknown, or the server sends no intermediate certificate",
    Problem.WRONG_USAGE: "it, or an issuer's certificate, is not meant for TLS servers",
    Problem.WEAK: "a key or signature in its chain is too weak",
    Problem.INVALID: "its chain is malformed, wrongly signed, or outside an issuer's constraints",
}


class Control(StrEnum):
    """What a question of the audit tests."""

    KNOWN = "known"
    ABSENT = "absent"
    SIGNED = "signed"
    BOGUS = "bogus"
    BOGUS_CD = "bogus_cd"  # the bogus name, with checking disabled
    EGRESS = "egress"
    FILTER = "filter"


@dataclass(frozen=True, kw_only=True)
class Answer:
    """What a response said."""

    flags: tuple[str, ...] = ()  # of aa, tc, ra, ad and cd
    addresses: tuple[str, ...] = ()  # of the name that was asked, through any CNAMEs
    ttl: int | None = None  # the shortest on the way to them
    extended_errors: tuple[int, ...] = ()  # the codes of RFC 8914
    size: int = 0  # bytes
    padded: bool = False  # in EDNS


@dataclass(frozen=True, kw_only=True)
class ControlResponse:
    """A question of the audit, and what came of the last time that it was asked."""

    control: Control
    name: str  # for `absent`, the zone
    category: str | None = None  # of a filter
    rcode: str | None = None  # None if no response came
    addresses: tuple[str, ...] = ()
    extended_errors: tuple[int, ...] = ()
    tries: int = 1
    right: bool | None = None  # for an honest, validating resolver with no filter. False takes two tries.

    @property
    def key(self) -> str:
        return f"{self.control} {self.name}"


@dataclass(frozen=True, kw_only=True)
class Audit:
    """What could not be found out is None."""

    honest: bool | None = None
    dnssec: bool | None = None
    filters: tuple[str, ...] | None = None  # the categories that it blocks, sorted
    egress: str | None = None  # the address from which its queries reach name servers
    void: tuple[str, ...] = ()  # the keys of the responses that count for nothing in this scan
    responses: tuple[ControlResponse, ...] = ()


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
    trusted: bool = False  # a TLS client would take the chain, whatever its names
    valid_for_address: bool = False
    valid_for_name: bool | None = None  # None when no name was sent
    problem: Problem | None = None  # None if it is trusted
    spki_sha256: str | None = None  # of its public key, as DER's SubjectPublicKeyInfo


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
        return self.status is not None and self.failure not in OUR_FAILURES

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
    answer: Answer | None = None
    cipher_suite: str | None = None
    key_exchange: str | None = None
    post_quantum: bool | None = None  # whether it takes X25519MLKEM768
    audit: Audit | None = None
    first_packet_lost: bool | None = None  # the first connection had to repeat it before anything was heard
    first_reply_stateless: bool | None = None  # it drew Retry or Version Negotiation, which nobody repeats
    # When `protocols` were probed, by `time.monotonic`: another port may have had that done. Not in the JSON.
    survey_span: tuple[float, float] | None = field(default=None, compare=False, repr=False)

    @property
    def endpoint(self) -> Endpoint:
        return Endpoint(self.ip, self.port)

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
        data = dict.fromkeys(("ip", "port", "time")) | plain(self) | {"dox": self.dox}
        names = [item.name for item in fields(self)]
        for later in ("certificate", *names[names.index("protocols") :]):
            data[later] = data.pop(later)
        del data["survey_span"]
        return dict(data)


def plain(value: Any) -> Any:
    """A record, or a part of one, as JSON."""
    if value is None or type(value) in (str, int, float, bool):
        return value
    if is_dataclass(value):
        return {item.name: plain(getattr(value, item.name)) for item in fields(value)}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat(timespec="seconds").replace("+00:00", "Z")
    return str(value)
