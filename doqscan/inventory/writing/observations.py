"""Appends responders and verification records. Storing the same ones again changes nothing."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import asyncpg

from blocklists.addresses import Address
from doqscan.inventory.connection import named_queries
from doqscan.inventory.driver import Connection
from doqscan.inventory.writing.domains import add_domains
from doqscan.inventory.writing.labels import add_labels

# scan_id, shard, ip, port, probe, reply, versions, time: the columns of `responders`.
ResponderRow = tuple[int, int, Address, int, str | None, str | None, Sequence[str] | None, datetime]

RECORDS_PER_STATEMENT = 2000
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


def storable(value: Any) -> Any:
    """Spells out NUL and lone surrogates, which Postgres cannot hold, anywhere in a JSON value."""
    if isinstance(value, str):
        return _UNSTORABLE.sub(lambda found: ascii(found[0])[1:-1], value)
    if isinstance(value, dict):
        return {storable(key): storable(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [storable(each) for each in value]
    if isinstance(value, float) and value - value != 0:  # JSON has neither NaN nor infinity
        return None
    return value


async def add_responders(connection: Connection, rows: Sequence[ResponderRow]) -> None:
    """Call inside a transaction, once."""
    if not rows:
        return
    try:
        # Repeats are rare, and COPY, which cannot skip them, is twice as fast as an INSERT that can.
        async with connection.transaction():
            await connection.copy_records_to_table("responders", records=rows)
    except asyncpg.UniqueViolationError:
        await named_queries().create_responder_stage(connection)
        await connection.copy_records_to_table("responder_stage", records=rows)
        await named_queries().add_staged_responders(connection)


async def add_records(connection: Connection, scan_id: int, records: Sequence[Mapping[str, Any]]) -> None:
    found = [each for each in records if each.get("status") != "failed"]
    fingerprints = (each.get("quic_fingerprint") for each in found)
    await add_labels(connection, (storable(each) for each in fingerprints if isinstance(each, str)))
    for start in range(0, len(records), RECORDS_PER_STATEMENT):
        some = storable(records[start : start + RECORDS_PER_STATEMENT])
        await named_queries().add_verifications(connection, scan_id=scan_id, records=some)
    await add_domains(connection, scan_id, [str(each["ip"]) for each in found])
