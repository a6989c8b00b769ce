"""What to ask of each endpoint, and how hard to try."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

import dns.exception
import dns.name

from blocklists.errors import InputError
from verifier.audit.controls import MAX_QUESTIONS, Controls, default_controls
from verifier.record import PROTOCOLS
from verifier.text import is_hostname, is_url_path

SURVEYS = ("all", "resolvers")


@dataclass(frozen=True, kw_only=True)
class VerifySettings:
    query: str = "example.com"
    timeout: float = 5.0  # for one attempt, from first packet to answer
    concurrency: int = 500  # endpoints at a time, over all workers
    connect_rate: float = 1000  # new connections a second, over all workers; 0 for no limit
    prefix_rate: float = 100  # packets a second into one public /24 or /48; 0 for no limit
    workers: int = 1
    protocols: tuple[str, ...] = PROTOCOLS
    basic: bool = False  # leave out what takes further connections once a protocol has answered
    survey: str = "all"  # whose other protocols are probed
    follow_ddr: bool = False  # also verify the DoQ ports that a host designates at its own address
    sni: str | None = None
    ca_file: str | None = None
    do53_port: int = 53
    dot_port: int = 853
    doh_port: int = 443  # TCP for DoH, UDP for DoH3
    doh_path: str = "/dns-query"
    audit: bool = False  # ask the control questions of each endpoint that offers recursion
    # A file is read at once and kept by its content, so that workers and resumed scans ask the same.
    controls: Controls | str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "protocols", _known_protocols(self.protocols))
        object.__setattr__(self, "survey", self.survey.lower())
        if self.survey not in SURVEYS:
            raise InputError(f"--survey has no {self.survey!r}; choose from {', '.join(SURVEYS)}")
        if self.ca_file is not None:
            object.__setattr__(self, "ca_file", str(self.ca_file))
        if self.sni is not None:
            object.__setattr__(self, "sni", self.sni.removesuffix("."))
        if isinstance(self.controls, str | os.PathLike):
            object.__setattr__(self, "controls", Controls.read(self.controls))
        self._check_numbers()
        self._check_names()

    @property
    def surveys(self) -> bool:
        """Whether any protocol but DoQ is probed."""
        return self.protocols != ("doq",)

    @property
    def questions(self) -> Controls:
        return self.controls if isinstance(self.controls, Controls) else default_controls()

    @property
    def audit_notice(self) -> str | None:
        """For a plan."""
        if not self.audit or "doq" not in self.protocols:
            return None
        return (
            f"Each DoQ endpoint that offers recursion is audited with {len(self.questions.questions)} "
            f"control questions, at most {MAX_QUESTIONS} to a connection with their repeats."
        )

    def port_of(self, protocol: str) -> int:
        """Where a protocol other than DoQ is looked for first."""
        ports = {"dot": self.dot_port, "doh": self.doh_port, "doh3": self.doh_port}
        return ports.get(protocol, self.do53_port)

    def to_json(self) -> dict[str, Any]:
        controls = self.questions.to_json() if self.controls else None
        return asdict(self) | {"protocols": list(self.protocols), "controls": controls}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        values = {item.name: data[item.name] for item in fields(cls) if item.name in data}
        if isinstance(values.get("controls"), Mapping):
            values["controls"] = Controls.from_json(values["controls"])
        return cls(**values)

    def _check_numbers(self) -> None:
        if not 0.001 <= self.timeout <= 3600:
            raise InputError(f"--timeout must be between 0.001 and 3600 seconds, not {self.timeout}")
        for flag, rate in (("--connect-rate", self.connect_rate), ("--prefix-rate", self.prefix_rate)):
            if not 0 <= rate < math.inf:
                raise InputError(f"{flag} must be 0 (no limit) or more, not {rate}")
        for flag, count in (("--concurrency", self.concurrency), ("--workers", self.workers)):
            if count < 1:
                raise InputError(f"{flag} must be 1 or more, not {count}")
        for protocol in ("do53", "dot", "doh"):
            if not 0 < (port := self.port_of(protocol)) < 65536:
                raise InputError(f"--{protocol}-port must be between 1 and 65535, not {port}")

    def _check_names(self) -> None:
        if not self.query or re.search(r"\s", self.query):
            raise InputError(f"--query {self.query!r} is not a domain name")
        try:
            dns.name.from_text(self.query)
        except (dns.exception.DNSException, ValueError) as error:
            raise InputError(f"--query {self.query!r} is not a domain name: {error}") from None
        if self.sni is not None and not is_hostname(self.sni):
            raise InputError(f"--sni {self.sni!r} is not a host name; give one such as dns.example.com")
        if not is_url_path(self.doh_path):
            raise InputError(f"--doh-path {self.doh_path!r} is not a path; give one such as /dns-query")


def _known_protocols(names: tuple[str, ...]) -> tuple[str, ...]:
    choice = f"choose from {', '.join(PROTOCOLS)}"
    for name in names:
        if name.lower() not in PROTOCOLS:
            raise InputError(f"--protocols has no {name!r}; {choice}")
    if not names:
        raise InputError(f"--protocols is empty; {choice}")
    return tuple(name for name in PROTOCOLS if name in map(str.lower, names))
