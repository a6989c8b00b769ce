"""Everything that a scan into the inventory is started with, in a form that can be stored and restored."""

import os
from dataclasses import dataclass, field, replace
from typing import Any, Self

from blocklists.errors import InputError
from doqscan.exclusions.settings import GateSettings
from doqscan.inventory.scans import StoredShard
from scanner.settings import ScanSettings
from verifier.settings import VerifySettings

FORMAT = 1
MAX_ASKED = 2**24


@dataclass(frozen=True)
class Job:
    scan: ScanSettings
    verify: VerifySettings = field(default_factory=VerifySettings)
    gate: GateSettings = field(default_factory=GateSettings)
    geo: tuple[str, ...] = ()
    ask_ddr: bool = False  # of every target, whether or not it replies to a probe

    def __post_init__(self) -> None:
        if "doq" not in self.verify.protocols:
            raise InputError("--protocols must include doq here, or the week would count no resolver")
        if self.ask_ddr and self.scan.targets.size > MAX_ASKED:
            raise InputError(
                f"--ask-ddr takes at most {MAX_ASKED:,} addresses; give it a list of DNS servers with -i"
            )
        if self.ask_ddr:
            object.__setattr__(self, "verify", replace(self.verify, follow_ddr=True))
        if self.scan.source_ip:  # the verifier must leave from there too
            source_ip = self.gate.source_ip or self.scan.source_ip
            object.__setattr__(self, "gate", replace(self.gate, source_ip=source_ip))
            object.__setattr__(self, "scan", replace(self.scan, source_ip=None))

    def scanning(self, **changes: Any) -> Self:
        return replace(self, scan=replace(self.scan, **changes))

    def to_json(self) -> dict[str, Any]:
        """All but the targets. Paths are absolute, so that it resumes from any folder."""
        ca_file = self.verify.ca_file and os.path.abspath(self.verify.ca_file)
        pcap = self.scan.pcap and os.path.abspath(self.scan.pcap)
        return {
            "format": FORMAT,
            "scan": self.scan.to_json() | {"pcap": pcap},
            "verify": self.verify.to_json() | {"ca_file": ca_file},
            "gate": self.gate.to_json(),
            "geo": [os.path.abspath(path) for path in self.geo],
            "ask_ddr": self.ask_ddr,
        }

    @classmethod
    def of(cls, stored: StoredShard, shard: int) -> Self:
        """As the shard last ran, which may differ from how the scan's first shard was started."""
        data = (stored.position or {}).get("job") or stored.settings
        if data.get("format") != FORMAT:
            raise InputError("this scan was not started by this version of `doqscan run`; upgrade doqscan")
        scan = ScanSettings.from_json(data["scan"] | {"shard": shard}, stored.targets, stored.only)
        gate = GateSettings.from_json(data["gate"])
        verify = VerifySettings.from_json(data["verify"])
        return cls(scan, verify, gate, tuple(data["geo"]), data.get("ask_ddr", False))
