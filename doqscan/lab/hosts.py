"""What a lab host is: its address, what it serves, and how it departs from the plain case."""

from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from pathlib import Path
from typing import Any

from scanner.quic import UNPREFIXED_ALPNS, V1

NETWORK = "127.53.0.0/16"
# Made-up countries and ASes for that network, in iptoasn's format.
GEO_FILE = Path(__file__).with_name("locations.txt")
# Some misbehaving hosts send their clients here. Nothing listens, so a test can watch for visitors.
BAIT = "127.53.255.254"

DO53 = frozenset({"do53_udp", "do53_tcp"})
DOX = DO53 | {"dot", "doh"}
EVERYTHING = DOX | {"doh3"}

DEFAULT_DOH_PATH = "/dns-query"
IDLE_SECONDS = 30


class Service(StrEnum):
    """What listens on a host's DoQ ports."""

    DOQ = auto()
    HTTP3 = auto()
    ECHO = auto()
    PLAIN_DNS = auto()
    SILENT = auto()
    NOISE = auto()
    VERSION_LOOP = auto()


class Fault(StrEnum):
    """What a host does in place of a proper answer, on every protocol where that is possible."""

    MUTE = auto()
    DRIP = auto()
    ENDLESS = auto()
    RESET = auto()
    SPLIT = auto()
    OTHER_QUESTION = auto()
    GARBAGE = auto()


class Web(StrEnum):
    """How a host treats HTTP requests."""

    DOH = auto()
    GET_ONLY = auto()
    ALWAYS_OK = auto()
    REDIRECT = auto()


class Blocking(StrEnum):
    """How a resolver answers a name that it filters."""

    NXDOMAIN = auto()
    REFUSED = auto()
    EMPTY = auto()
    NULL = auto()
    RESERVED = auto()
    EXTENDED_ERROR = auto()


class Nameless(StrEnum):
    """What a host does with the DoQ queries of a client that has not sent its name."""

    REFUSES = auto()
    FAILS = auto()
    IGNORES = auto()


@dataclass(frozen=True)
class Certificate:
    """Equal descriptions give the same bytes, on every host and in every week."""

    common_name: str = "dns.lab.test"
    names: tuple[str, ...] = ("dns.lab.test",)
    addresses: tuple[str, ...] = ()
    trusted: bool = True  # signed by the lab's CA, else by itself
    expired: bool = False
    large: bool = False  # more than a server may send to an address that it has not validated
    utf16: bool = False  # the common name is a BMPString
    chainless: bool = field(default=False, repr=False)  # signed by an intermediate that it does not send
    expires_soon: bool = field(default=False, repr=False)  # in a week, so its bytes change daily

    @classmethod
    def of(cls, name: str, **details: Any) -> "Certificate":
        return cls(name, (name,), **details)

    @property
    def all_names(self) -> tuple[str, ...]:
        filler = range(200 if self.large else 0)
        return (*self.names, *(f"customer-{number:03}.large-hosting.lab.test" for number in filler))


@dataclass(frozen=True)
class Host:
    """By default a recursive resolver with DoQ alone: port 853, QUIC v1, ALPN `doq`."""

    ip: str
    kind: str = "plain"
    service: Service = Service.DOQ
    ports: tuple[int, ...] = (853,)
    protocols: frozenset[str] = frozenset()
    recursive: bool = True
    certificate: Certificate = Certificate()

    # QUIC. Versions and ALPNs are in order of preference.
    versions: tuple[int, ...] = (V1,)
    alpns: tuple[str, ...] = ("doq",)
    resumption: bool = True
    zero_rtt: bool = False
    new_token: bool = False
    retry: bool = False
    retry_once: bool = False  # as dnsproxy does: only to an address that it has not seen before
    answers_zero: bool = False
    ignores_reserved: bool = False

    # The other protocols. A DoH port serves DoH3 too.
    do53_port: int = 53
    dot_port: int = 853
    doh_port: int = 443
    doh_path: str = DEFAULT_DOH_PATH
    tls12: bool = False
    http2: bool = True
    ddr: bool = False
    relays_ddr: bool = False  # with `ddr`: the records are its upstream's, as a forwarder's are
    fast_open: bool = False
    keepalive: bool = False

    # Misbehaviour.
    fault: Fault | None = None
    web: Web = Web.DOH
    wrong_framing: bool = False
    needs_name: bool = False  # on all but DoT, which gives the name away in its certificate
    only_p256: bool = False
    asks_for_certificate: bool = False
    ddr_hint: str | None = None
    preferred_address: str | None = None
    nameless: Nameless | None = None
    rcode: str | None = None  # of every response
    quirk: str | None = None  # the one rule of RFC 9250 that it breaks

    # What an audit finds.
    validates: bool = False
    blocks: tuple[str, ...] = ()  # categories of the default controls
    blocking: Blocking = Blocking.NXDOMAIN
    lies: bool = False
    rewrites_nxdomain: bool = False
    egress: str | None = None  # None: it asks name servers itself

    post_quantum: bool = False
    fragile: bool = False  # it accepts no connection after a broken-off handshake, like Technitium 12 to 14.3

    def goes_by(self, name: str | None) -> bool:
        """Whether a host that needs a name takes this one."""
        name = (name or "").lower()
        return not {name, f"*.{name.partition('.')[2]}"}.isdisjoint(self.certificate.names)

    def facing(self, name: str | None) -> "Host":
        """How it behaves towards a DoQ client that sent this name."""
        if self.nameless is None or self.goes_by(name):
            return self
        if self.nameless is Nameless.IGNORES:
            return replace(self, fault=Fault.MUTE)
        return replace(self, rcode="REFUSED" if self.nameless is Nameless.REFUSES else "SERVFAIL")

    def is_prefixed(self, alpn: str) -> bool:
        """Whether its DoQ messages start with their length."""
        return (alpn in UNPREFIXED_ALPNS) == self.wrong_framing

    def shifted(self, offset: int) -> "Host":
        """The same host with every port higher by `offset`."""
        return replace(
            self,
            ports=tuple(port + offset for port in self.ports),
            do53_port=self.do53_port + offset,
            dot_port=self.dot_port + offset,
            doh_port=self.doh_port + offset,
        )
