"""Tells replies to our probes from everything else that arrives, and reports each responder once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from blocklists.sets import AddressSet
from blocklists.spans import Addresses, unpack
from scanner.matching.findings import Datagram, Finding
from scanner.matching.pool import ENTRIES, Pool
from scanner.matching.recent import Recent
from scanner.probes.kinds import ID_SIZE
from scanner.quic import LongHeader, parse_long_header
from scanner.targets.arrays import family
from scanner.targets.order import Order
from scanner.targets.permutation import Numbers

_FLOOD = 50  # replies of one responder among those that are read at once


@dataclass
class Matches:
    findings: list[Finding] = field(default_factory=list)
    closes: list[Datagram] = field(default_factory=list)
    replies: int = 0
    floods: dict[int, bytes] = field(default_factory=dict)  # by key, the addresses that sent far too many


class Validator:
    def __init__(self, order: Order, pool: Pool) -> None:
        self._order = order
        self._pool = pool
        self._kinds = len(order.settings.probes)
        self._places = {port: place for place, port in enumerate(order.settings.ports)}
        self._rows = {pool.ids(row)[1]: row for row in range(pool.rows)}
        self._closed = Recent()  # for each responder, a bit for each attempt whose connection has ended

    def judge(self, datagrams: Sequence[Datagram], excluded: AddressSet, now: float) -> Matches:
        """The datagrams are of one address family."""
        matches, copies = Matches(), dict[int, int]()
        for datagram, header, row, endpoint, attempt in self._replies(datagrams, excluded):
            matches.replies += 1
            key = endpoint * self._kinds + row // ENTRIES
            copies[key] = count = copies.get(key, 0) + 1
            if count == _FLOOD + self._order.settings.repeat:
                matches.floods[key] = datagram.address
            if header is None:
                continue
            known = self._closed.get(key)
            closed = known or 0
            if header.kind in ("initial", "handshake") and not closed >> attempt & 1:
                closed |= 1 << attempt
                if close := self._pool.close(row, header.source_id):
                    matches.closes.append(Datagram(datagram.address, datagram.port, close))
            if known is None:
                versions = (header.version,) if header.version else header.offered
                matches.findings.append(Finding(key, *datagram[:2], header.kind, versions, now))
            self._closed.put(key, closed)
        return matches

    def _replies(
        self, datagrams: Sequence[Datagram], excluded: AddressSet
    ) -> Iterator[tuple[Datagram, LongHeader | None, int, int, int]]:
        """Those that carry the ID which we sent to their sender, with its row, endpoint and attempt."""
        claims = list(self._claims(datagrams))
        if not claims:
            return
        version = 4 if len(datagrams[0].address) == 4 else 6
        addresses = unpack(b"".join([claim[0].address for claim in claims]), version)
        ports = np.array([self._places[claim[0].port] for claim in claims], np.uint64)
        ours, numbers = self._locate(addresses, ports)
        ours &= ~family(excluded, version).contains(addresses)
        entries = self._pool.entries(addresses, ports).tolist()
        for claim, probed, number, sent in zip(claims, ours.tolist(), numbers.tolist(), entries, strict=True):
            if probed and (entry := claim[2] % ENTRIES) in sent:
                yield *claim, number, sent.index(entry)

    def _locate(self, addresses: Addresses, ports: Numbers) -> tuple[NDArray[np.bool_], Numbers]:
        """Whether each endpoint is ours, and its number: its step, unless a step has all ports."""
        if not self._order.settings.scout:
            return self._order.locate(addresses, ports)
        ours, steps = self._order.locate(addresses, np.zeros_like(ports))
        return ours, steps * np.uint64(len(self._places)) + ports

    def _claims(self, datagrams: Sequence[Datagram]) -> Iterator[tuple[Datagram, LongHeader | None, int]]:
        for datagram in datagrams:
            payload = datagram.payload
            if not payload or datagram.port not in self._places:
                continue
            header = parse_long_header(payload)
            if header is not None and header.kind != "0rtt":
                row = self._rows.get(header.destination_id)
            elif not payload[0] & 0x80:  # a server's later datagram, which tells nothing new
                row = self._rows.get(payload[1 : 1 + ID_SIZE])
            else:
                continue
            if row is not None:
                yield datagram, header, row
