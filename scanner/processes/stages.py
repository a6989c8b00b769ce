"""What a sender puts on the wire for an endpoint: QUIC probes, or a scout's SYN."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from scanner.matching.acceptances import SequenceNumbers
from scanner.matching.pool import Pool
from scanner.network.batches import Batcher, Load, open_batcher
from scanner.network.segments import SegmentBatcher
from scanner.probes.syn import SYN
from scanner.processes.assignment import Assignment
from scanner.targets.order import Endpoints


class Stage(Protocol):
    batchers: Sequence[Batcher]  # one for each path
    each: int  # packets for an endpoint

    def load(self, endpoints: Endpoints) -> Load: ...


class Probing:
    def __init__(self, assignment: Assignment) -> None:
        settings = assignment.settings
        self.pool = Pool(settings, assignment.key, assignment.gate.contact)
        self.batchers: Sequence[Batcher] = [
            open_batcher(outlet, self.pool.payloads) for outlet in assignment.udp_outlets
        ]
        self.each = settings.probes_per_endpoint
        self._ports = np.array(settings.ports, np.uint16)

    def load(self, endpoints: Endpoints) -> Load:
        addresses, ports = endpoints.addresses, self._ports.take(endpoints.ports.view(np.int64))
        if self.each > 1:
            addresses, ports = addresses.repeat(self.each), ports.repeat(self.each)
        return Load(addresses, ports, self.pool.rows_for(endpoints.addresses, endpoints.ports))

    def on_every_port(self, accepted: Endpoints) -> Endpoints:
        count = len(self._ports)
        places = np.tile(np.arange(count, dtype=np.uint64), len(accepted))
        return Endpoints(accepted.steps.repeat(count), accepted.addresses.repeat(count), places)


class Scouting:
    def __init__(self, assignment: Assignment) -> None:
        self.batchers: Sequence[Batcher] = [SegmentBatcher(outlet, SYN) for outlet in assignment.tcp_outlets]
        self.each = assignment.settings.repeat
        self._port = assignment.settings.scout_port
        self._numbers = SequenceNumbers(assignment.syn_key)

    def load(self, endpoints: Endpoints) -> Load:
        addresses = endpoints.addresses.repeat(self.each) if self.each > 1 else endpoints.addresses
        return Load(addresses, np.full(len(addresses), self._port, np.uint16), self._numbers.of(addresses))
