"""What the parent hands to each process of a scan."""

from dataclasses import dataclass

from blocklists.gate import Gate
from scanner.settings import ScanSettings
from scanner.sockets import Outlet


@dataclass(frozen=True)
class Assignment:
    settings: ScanSettings
    gate: Gate  # arrives closed
    key: bytes  # for the connection IDs: secret, and new for each resume, since servers drop IDs they know
    board: int  # the descriptor
    outlets: list[Outlet]

    @property
    def descriptors(self) -> list[int]:
        return [self.board, *(outlet.descriptor for outlet in self.outlets)]
