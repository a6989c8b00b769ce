"""What the parent hands to each process of a scan."""

from dataclasses import dataclass

from blocklists.gate import Gate
from scanner.network.sockets import Inlet, Outlet
from scanner.settings import ScanSettings
from scanner.targets.stretches import Stretches


@dataclass(frozen=True)
class Assignment:
    settings: ScanSettings
    gate: Gate  # arrives closed
    key: bytes  # secret, and new for each sweep, since servers drop the connection IDs that they know
    stretches: Stretches  # to be swept
    shared: int  # the descriptor
    udp_outlets: list[Outlet]  # one for each path
    tcp_outlets: list[Outlet]  # the same, for a scout
    inlets: list[Inlet]
    syn_key: bytes  # the same in each sweep: a half-open host accepts only the same SYN again

    @property
    def descriptors(self) -> list[int]:
        sending = [outlet.descriptor for outlet in self.udp_outlets + self.tcp_outlets]
        return [self.shared, *sending, *(inlet.descriptor for inlet in self.inlets)]
