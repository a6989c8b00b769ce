"""Tells replies to our probes from everything else that arrives, and reports each responder once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from blocklists.sets import AddressSet
from blocklists.spans import unpack
from scanner.matching.pool import ENTRIES, Pool
from scanner.probes.kinds import ID_SIZE
from scanner.quic import LongHeader, parse_long_header
from scanner.targets.arrays import family
from scanner.targets.order import Order

# Twice this many responders are remembered. Servers retransmit for some seconds; this covers ten at 20,000
# responders a second, and many minutes of a real scan.
_REMEMBERED = 200_000


class Datagram(NamedTuple):
    address: bytes  # the sender's, packed
    port: int
    payload: bytes


class Finding(NamedTuple):
    key: int  # as in `Position.reported`
    address: bytes
    port: int
    reply: str
    versions: tuple[int, ...]
    time: float


@dataclass
class Verdict:
    findings: list[Finding] = field(default_factory=list)
    closes: list[Datagram] = field(default_factory=list)
    replies: int = 0


class Validator:
    def __init__(self, order: Order, pool: Pool) -> None:
        self._order = order
        self._pool = pool
        self._kinds = len(order.settings.probes)
        self._places = {port: place for place, port in enumerate(order.settings.ports)}
        self._rows = {pool.ids(row)[1]: row for row in range(pool.rows)}
        # For each recent responder, a bit for each attempt whose connection we have closed.
        self._recent: dict[int, int] = {}
        self._older: dict[int, int] = {}

    def judge(self, datagrams: Sequence[Datagram], excluded: AddressSet, now: float) -> Verdict:
        """The datagrams are of one address family."""
        verdict = Verdict()
        for datagram, header, row, step, attempt in self._replies(datagrams, excluded):
            verdict.replies += 1
            if header is None:
                continue
            key = step * self._kinds + row // ENTRIES
            closed = self._recent.get(key, self._older.get(key))
            if closed is None:
                closed = 0
                versions = (header.version,) if header.version else header.offered
                verdict.findings.append(Finding(key, *datagram[:2], header.kind, versions, now))
            if header.kind in ("initial", "handshake") and not closed >> attempt & 1:
                closed |= 1 << attempt
                if close := self._pool.close(row, header.source_id):
                    verdict.closes.append(Datagram(datagram.address, datagram.port, close))
            self._recent[key] = closed
        if len(self._recent) > _REMEMBERED:
            self._older, self._recent = self._recent, {}
        return verdict

    def _replies(
        self, datagrams: Sequence[Datagram], excluded: AddressSet
    ) -> Iterator[tuple[Datagram, LongHeader | None, int, int, int]]:
        """Those that carry the ID which we sent to their sender, each with its row, step and attempt."""
        claims = list(self._claims(datagrams))
        if not claims:
            return
        version = 4 if len(datagrams[0].address) == 4 else 6
        addresses = unpack(b"".join([claim[0].address for claim in claims]), version)
        ports = np.array([self._places[claim[0].port] for claim in claims], np.uint64)
        ours, steps = self._order.locate(addresses, ports)
        ours &= ~family(excluded, version).contains(addresses)
        entries = self._pool.entries(addresses, ports).tolist()
        for claim, probed, step, sent in zip(claims, ours.tolist(), steps.tolist(), entries, strict=True):
            if probed and (entry := claim[2] % ENTRIES) in sent:
                yield *claim, step, sent.index(entry)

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
