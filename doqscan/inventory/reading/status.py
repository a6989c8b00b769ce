"""A snapshot of the weekly runs, the scans and the workers, from every machine."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from doqscan.inventory.connection import Inventory

WEEKS, SCANS, FAILURES = 6, 8, 8


@dataclass(frozen=True)
class Status:
    """Weeks and scans come newest first."""

    time: datetime = field(default_factory=lambda: datetime.now(UTC))
    optouts: int = 0
    last_success: datetime | None = None
    weeks: list[dict[str, Any]] = field(default_factory=list)
    scans: list[dict[str, Any]] = field(default_factory=list)
    workers: list[dict[str, Any]] = field(default_factory=list)
    failures: list[dict[str, Any]] = field(default_factory=list)  # the jobs that workers gave up


async def read_status(inventory: Inventory) -> Status:
    return Status(
        **await inventory.queries.status_totals(inventory.pool),
        weeks=[dict(row) for row in await inventory.fetch("status_weeks", most=WEEKS)],
        scans=[dict(row) for row in await inventory.fetch("status_scans", most=SCANS)],
        workers=[dict(row) for row in await inventory.fetch("status_workers")],
        failures=[dict(row) for row in await inventory.fetch("status_failures", most=FAILURES)],
    )
