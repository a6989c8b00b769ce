"""A shard's results of a moment, which reach the inventory in one transaction or wait on disk as one line."""

import base64
import json
import time
from dataclasses import dataclass, field
from datetime import datetime
from ipaddress import ip_address
from typing import Any, Self

from blocklists.sets import AddressSet
from doqscan.inventory.connection import Connection, named_queries
from doqscan.inventory.writing.coverage import note_optouts, uncover
from doqscan.inventory.writing.observations import ResponderRow, add_records, add_responders


@dataclass
class Batch:
    scan_id: int
    shard: int
    attempt: int
    responders: list[ResponderRow] = field(default_factory=list)
    records: list[dict[str, Any]] = field(default_factory=list)
    uncovered: AddressSet = field(default_factory=AddressSet)
    position: dict[str, Any] | None = None
    counters: dict[str, Any] | None = None
    state: str | None = None  # set in the last batch
    ended: float = 0.0  # when the state was set

    def __bool__(self) -> bool:
        return self.changes_counts or self.position is not None or self.counters is not None

    @property
    def changes_counts(self) -> bool:
        return bool(self.responders or self.records or self.uncovered or self.state)

    async def store(self, connection: Connection) -> None:
        queries, scan_id = named_queries(), self.scan_id
        async with connection.transaction():
            await add_responders(connection, self.responders)
            await add_records(connection, scan_id, self.records)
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

    def to_line(self) -> bytes:
        plain = vars(self) | {"uncovered": base64.b64encode(self.uncovered.to_bytes()).decode()}
        return json.dumps(plain, default=str).encode() + b"\n"

    @classmethod
    def from_line(cls, line: bytes) -> Self:
        plain = json.loads(line)
        plain["uncovered"] = AddressSet.from_bytes(base64.b64decode(plain["uncovered"]))
        plain["responders"] = [
            (scan_id, shard, ip_address(ip), *middle, datetime.fromisoformat(when))
            for scan_id, shard, ip, *middle, when in plain["responders"]
        ]
        return cls(**plain)
