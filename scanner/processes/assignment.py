"""What the parent hands to each process of a scan."""

from dataclasses import dataclass

from blocklists.gate import Gate
from scanner.network.sockets import Inlet, Outlet
from scanner.settings import ScanSettings


@dataclass(frozen=True)
class Assignment:
    settings: ScanSettings
    gate: Gate  # arrives closed
    key: bytes  # for the connection IDs: secret, and new for each resume, since servers drop IDs they know
    shared: int  # the descriptor
    outlets: list[Outlet]
    inlets: list[Inlet]  # one for each outlet

    @property
    def descriptors(self) -> list[int]:
        sending = [outlet.descriptor for outlet in self.outlets]
        return [self.shared, *sending, *(inlet.descriptor for inlet in self.inlets)]
