"""Takes the audit's stale controls out of a scan's verdicts. The responses stay, so it can be redone."""

import logging
from collections.abc import AsyncIterator
from typing import Any

from asyncpg import Record

from doqscan.inventory.connection import Inventory, named_queries
from doqscan.inventory.driver import Connection
from verifier.audit.staleness import Staleness
from verifier.audit.verdicts import audit_from
from verifier.record import Control, ControlResponse, plain

log = logging.getLogger(__name__)

_BATCH = 1000


async def void_stale_controls(inventory: Inventory, scan_id: int) -> list[str]:
    """Returns the keys of the controls that are void, by all that the scan has stored so far."""
    queries, staleness, before = inventory.queries, Staleness(), set()
    async with inventory.pool.acquire() as connection, connection.transaction():
        await queries.lock_digest(connection, digest=f"controls of scan {scan_id}".encode())
        async for batch in _audits(connection, scan_id):
            for row in batch:
                staleness.add(row["operator"], _responses(row["audit"]))
                before.update(row["audit"].get("void", ()))
        void = staleness.void()
        if void or before:
            async for batch in _audits(connection, scan_id):
                audits = [plain(audit_from(_responses(row["audit"]), void)) for row in batch]
                await queries.change_audits(connection, ids=[row["id"] for row in batch], audits=audits)
            await queries.revise_scan(connection, scan_id=scan_id)
    for key, evidence in void.items():
        log.warning(
            "the audit's control `%s` is void for scan %d: %s. Put another in its place with --controls",
            *(key, scan_id, evidence),
        )
    return list(void)


async def _audits(connection: Connection, scan_id: int) -> AsyncIterator[list[Record]]:
    async with named_queries().audits_of_scan_cursor(connection, scan_id=scan_id) as cursor:
        batch = []
        async for row in cursor:
            batch.append(row)
            if len(batch) == _BATCH:
                yield batch
                batch = []
        yield batch


def _responses(audit: dict[str, Any]) -> list[ControlResponse]:
    return [
        ControlResponse(
            **each
            | {key: tuple(each[key]) for key in ("addresses", "extended_errors")}
            | {"control": Control(each["control"])}
        )
        for each in audit["responses"]
    ]
