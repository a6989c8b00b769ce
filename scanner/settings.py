"""What a scan sends, to whom, how fast and by which path."""

import math
import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from typing import Any

from blocklists.addresses import parse_address
from blocklists.errors import InputError
from blocklists.sets import AddressSet
from scanner.probes.kinds import PROBES
from scanner.quic import DOQ_PORTS

DEFAULT_RATE = 1000.0
SEND_PATHS = ("auto", "packet", "udp")
MAX_IPV6_TARGETS = 2**32
MAX_SENDERS = 64
MAX_REPEAT = 100
MIN_REPLY_TIME = 1.0  # seconds


@dataclass(frozen=True)
class ScanSettings:
    targets: AddressSet  # before exclusions
    ports: tuple[int, ...] = DOQ_PORTS
    probes: tuple[str, ...] = ("zero", "initial")
    rate: float | None = None  # probes a second; 0: no limit; None: `bandwidth` if set, else DEFAULT_RATE
    bandwidth: float | None = None  # bits a second on the wire
    prefix_rate: float = 100.0  # probes a second to one public /24 or /48; 0: no limit
    seed: int | None = None  # None is replaced by a random one, unless there are shards
    shards: int = 1
    shard: int = 0
    cooldown: float = 3.0
    sender: str = "auto"
    senders: int = 1
    interface: str | None = None
    source_ip: str | None = None  # for the probes, if the gate has none
    gateway_mac: str | None = None
    repeat: int = 1
    max_targets: int | str | None = None  # endpoints, or a share of them such as "10%"
    max_runtime: float | None = None  # seconds of sending, counted anew by each resume
    pcap: str | None = None
    only: Mapping[int, AddressSet] | None = None  # if set, a port is probed only at these addresses
    scout: bool = False  # a TCP SYN goes first, and only an address that accepts it gets the probes
    scout_port: int = 853
    source_ports: tuple[int, int] | None = None  # first and last; the first free one is used
    outage_wait: float = 600.0  # seconds to wait for a path that is down; 0: send no canaries

    def __post_init__(self) -> None:
        object.__setattr__(self, "probes", tuple(str(name).lower() for name in self.probes))
        self._check_targets()
        self._check_numbers()
        self._check_path()
        normal = {
            "ports": tuple(sorted(set(self.ports))),
            "probes": tuple(name for name in PROBES if name in self.probes),
            "seed": secrets.randbits(48) if self.seed is None and self.shards == 1 else self.seed,
            "source_ip": self.source_ip and str(parse_address(str(self.source_ip))),
            "source_ports": self.source_ports and tuple(self.source_ports),
            "pcap": self.pcap and str(self.pcap),
        }
        for name, value in normal.items():
            object.__setattr__(self, name, value)

    @property
    def probes_per_endpoint(self) -> int:
        return len(self.probes) * self.repeat

    @property
    def reply_time(self) -> float:
        """Seconds after which a packet counts as answered or not, however short the cooldown."""
        return max(self.cooldown, MIN_REPLY_TIME)

    def probed_of(self, endpoints: int) -> int:
        """How many of the endpoints that the exclusions leave are within `max_targets`."""
        if isinstance(self.max_targets, str):
            return math.ceil(endpoints * _share(self.max_targets))
        return min(endpoints, self.max_targets or endpoints)

    def unsharded(self) -> "ScanSettings":
        """The whole scan that this is a shard of."""
        return replace(self, shards=1, shard=0)

    def to_json(self) -> dict[str, Any]:
        """Everything but `targets` and `only`."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        del values["targets"], values["only"]
        return values | {name: list(value) for name, value in values.items() if isinstance(value, tuple)}

    @classmethod
    def from_json(
        cls, data: Mapping[str, Any], targets: AddressSet, only: Mapping[int, AddressSet] | None = None
    ) -> "ScanSettings":
        if unknown := set(data) - {field.name for field in fields(cls)}:
            raise InputError(f"unknown scan settings, perhaps of a newer doqscan: {sorted(unknown)}")
        return cls(targets=targets, only=only, **data)

    def _check_targets(self) -> None:
        if self.targets.v6.size > MAX_IPV6_TARGETS:
            raise InputError(
                "a scan holds at most 2^32 IPv6 addresses (a /96); give a hitlist of known addresses with -i"
            )
        if not self.ports:
            raise InputError("--ports needs at least one port")
        for port in self.ports:
            _check_whole("a port", port, 1, 65535)
        _check_whole("--scout-port", self.scout_port, 1, 65535)
        if self.scout and self.only is not None:
            raise InputError("--scout does not go with a scan of known endpoints, which needs no search")
        if not self.probes or not set(self.probes) <= set(PROBES):
            raise InputError(f"--probe takes any of {', '.join(PROBES)}, not {','.join(self.probes)!r}")

    def _check_numbers(self) -> None:
        for name in ("rate", "bandwidth", "prefix_rate", "cooldown", "max_runtime", "outage_wait"):
            value = getattr(self, name)
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} must be a number from 0 up, not {value}")
        if self.max_runtime == 0:
            raise InputError("--max-runtime must be more than 0")
        _check_whole("--senders", self.senders, 1, MAX_SENDERS)
        _check_whole("--repeat", self.repeat, 1, MAX_REPEAT)
        _check_whole("--shards", self.shards, 1, 2**31 - 1)
        _check_whole("--shard", self.shard, 0, self.shards - 1)
        if isinstance(self.max_targets, str):
            _share(self.max_targets)
        elif self.max_targets is not None:
            _check_whole("--max-targets", self.max_targets, 1, 2**63 - 1)
        if self.seed is not None:
            _check_whole("--seed", self.seed, 0, 2**63 - 1)

    def _check_path(self) -> None:
        if self.source_ports:
            first, last = self.source_ports
            _check_whole("--source-port", first, 1, 65535)
            _check_whole("the end of the --source-port range", last, first, 65535)
        if self.sender not in SEND_PATHS:
            raise InputError(f"--sender takes one of {', '.join(SEND_PATHS)}, not {self.sender!r}")
        if self.gateway_mac and not re.fullmatch(r"[0-9a-fA-F]{2}(:[0-9a-fA-F]{2}){5}", self.gateway_mac):
            raise InputError(f"--gateway-mac must look like 02:00:00:00:00:01, not {self.gateway_mac!r}")
        if self.gateway_mac and self.sender == "udp":
            raise InputError("--gateway-mac has no effect with --sender udp, where the kernel picks the hop")


def _share(text: str) -> Fraction:
    found = re.fullmatch(r"(\d{0,3}\.?\d{1,12}) ?%", text, re.ASCII)
    if not found or not 0 < Fraction(found[1]) <= 100:
        raise InputError(f"--max-targets takes a number, or a share above 0% and up to 100%, not {text!r}")
    return Fraction(found[1]) / 100


def _check_whole(name: str, value: int, lowest: int, highest: int) -> None:
    if not isinstance(value, int) or not lowest <= value <= highest:
        raise InputError(f"{name} must be a whole number from {lowest} to {highest}, not {value}")
