"""What the parent hands to each process of a scan."""

from dataclasses import dataclass

from blocklists.gate import Gate
from scanner.network.sockets import Inlet, Outlet
from scanner.settings import ScanSettings


@dataclass(frozen=True)
class Assignment:
    settings: ScanSettings
    gate: Gate  # arrives closed
    key: bytes  # secret, and new for each resume, since servers drop the connection IDs that they know
    shared: int  # the descriptor
    udp_outlets: list[Outlet]  # one for each path
    tcp_outlets: list[Outlet]  # the same, for a scout
    inlets: list[Inlet]
    # In place of `key`, for SYNs. It outlasts an outage: a half-open host accepts only the same SYN again.
    syn_key: bytes | None = None

    @property
    def descriptors(self) -> list[int]:
        sending = [outlet.descriptor for outlet in self.udp_outlets + self.tcp_outlets]
        return [self.shared, *sending, *(inlet.descriptor for inlet in self.inlets)]
