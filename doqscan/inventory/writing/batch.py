"""A shard's results of a moment, which reach the inventory in one transaction or wait on disk as one line."""

import base64
import json
import time
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any, Self

from blocklists.sets import AddressSet
from doqscan.inventory.connection import named_queries
from doqscan.inventory.driver import Connection
from doqscan.inventory.writing.coverage import add_scouted, note_optouts, uncover
from doqscan.inventory.writing.observations import ResponderRow, add_records, add_responders

# Records that differ only in address, port and time: one of them, and a list of each of those three.
Alike = tuple[dict[str, Any], list[str], list[int], list[str]]
WHOLE_RECORDS = 500  # of a scan. Beyond them, non-resolvers that are alike share a record
_SETS = ("uncovered", "covered")
_MAX_LOOSE = 5000  # responders; a block that answers everywhere brings them faster than Postgres stores them


@dataclass
class Batch:
    scan_id: int
    shard: int
    attempt: int
    responders: list[ResponderRow] = field(default_factory=list)
    records: list[dict[str, Any]] = field(default_factory=list)
    uncovered: AddressSet = field(default_factory=AddressSet)
    covered: AddressSet = field(default_factory=AddressSet)  # of a scouted scan
    alike: list[Alike] = field(default_factory=list)
    packed: list[str] = field(default_factory=list)  # earlier `responders` and `alike`, compressed
    position: dict[str, Any] | None = None
    counters: dict[str, Any] | None = None
    state: str | None = None  # set in the last batch
    ended: float = 0.0  # when the state was set

    def __bool__(self) -> bool:
        moved = self.position is not None or self.counters is not None
        return self.changes_counts or bool(self.covered) or moved

    @property
    def changes_counts(self) -> bool:
        return any((self.responders, self.records, self.alike, self.packed, self.uncovered, self.state))

    def pack_if_large(self) -> None:
        """Packed, a responder takes a small part of the memory."""
        if len(self.responders) + sum(len(ips) for _, ips, _, _ in self.alike) > _MAX_LOOSE:
            kinds: dict[tuple[Any, ...], int] = {}  # a block's replies are few kinds, many times over
            picks = [
                kinds.setdefault((ip.version, port, probe, reply, _hashable(versions)), len(kinds))
                for _, _, ip, port, probe, reply, versions, _ in self.responders
            ]
            numbers = [int(row[2]) for row in self.responders]
            times = [row[7].timestamp() for row in self.responders]
            columns = json.dumps([list(kinds), picks, numbers, times, self.alike])
            self.packed.append(_text(zlib.compress(columns.encode(), 1)))
            self.responders, self.alike = [], []

    async def store(self, connection: Connection) -> None:
        queries, scan_id = named_queries(), self.scan_id
        # A Retry and its endpoint's record may come in either order, and in different batches.
        may_have_retry = [str(record["ip"]) for record in self.records if not record.get("retry")]
        async with connection.transaction():
            for responders, alike in self._parts():
                await add_responders(connection, responders)
                may_have_retry += [str(ip) for _, _, ip, _, _, reply, _, _ in responders if reply == "retry"]
                for template, ips, ports, times in alike:
                    await queries.add_alike_verifications(
                        connection,
                        scan_id=scan_id,
                        template=template,
                        ips=ips,
                        ports=ports,
                        times=times,
                        whole=WHOLE_RECORDS,
                    )
            await add_records(connection, scan_id, self.records)
            await add_scouted(connection, scan_id, self.covered)
            await uncover(connection, scan_id, self.uncovered, "skipped")
            if self.state:
                await note_optouts(connection, scan_id, max(time.time() - self.ended, 0.0))
            await queries.advance_shard(
                connection,
                scan_id=scan_id,
                shard=self.shard,
                attempt=self.attempt,
                position=self.position,
                counters=self.counters,
                state=self.state,
            )
            if self.changes_counts:
                await queries.revise_scan(connection, scan_id=scan_id)
            # That has locked the scan, so what follows sees all that the other shards have stored.
            if may_have_retry:
                await queries.note_retries(connection, scan_id=scan_id, ips=may_have_retry)

    def to_line(self) -> bytes:
        sets = {name: _text(getattr(self, name).to_bytes()) for name in _SETS}
        return json.dumps(vars(self) | sets, default=str).encode() + b"\n"

    @classmethod
    def from_line(cls, line: bytes) -> Self:
        plain = json.loads(line)
        plain |= {
            name: AddressSet.from_bytes(base64.b64decode(plain[name])) for name in _SETS if name in plain
        }
        plain["responders"] = [
            (scan_id, shard, ip_address(ip), *middle, datetime.fromisoformat(when))
            for scan_id, shard, ip, *middle, when in plain["responders"]
        ]
        return cls(**plain)

    def _parts(self) -> Iterator[tuple[list[ResponderRow], list[Alike]]]:
        for text in self.packed:
            kinds, picks, numbers, times, alike = json.loads(zlib.decompress(base64.b64decode(text)))
            rows = zip(map(kinds.__getitem__, picks), numbers, times, strict=True)
            yield [self._unpacked(*row) for row in rows], alike
        yield self.responders, self.alike

    def _unpacked(self, kind: list[Any], number: int, when: float) -> ResponderRow:
        version, port, probe, reply, versions = kind
        ip = IPv4Address(number) if version == 4 else IPv6Address(number)
        return self.scan_id, self.shard, ip, port, probe, reply, versions, datetime.fromtimestamp(when, UTC)


def _hashable(versions: Sequence[str] | None) -> tuple[str, ...] | None:
    return None if versions is None else tuple(versions)


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()
