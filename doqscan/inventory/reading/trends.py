"""Opens the inventory for a command that only reads, and reads its trends."""

import logging
import tempfile
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path
from typing import Any

from doqscan.inventory.connection import Inventory
from doqscan.inventory.database import open_inventory
from doqscan.inventory.writing.counts import save_overdue_counts
from doqscan.location import Location

log = logging.getLogger(__name__)

BREAKDOWNS = (
    "port",
    "version",
    "alpn",
    "library",
    "country",
    "continent",
    "asn",
    "operator",
    "family",
    "probe",
)
TREND_VIEWS: dict[str | None, str] = {
    None: "adoption_weekly",
    **{key: f"adoption_by_{key}" for key in BREAKDOWNS},
    "churn": "churn_weekly",
    "survival": "resolver_survival",
    "feature": "features_weekly",
    "finding": "findings_weekly",
    "turned-away": "turned_away_weekly",
}


@asynccontextmanager
async def open_for_reading(location: Location) -> AsyncIterator[Inventory]:
    """Where there is no inventory this creates none, and answers from an empty one that it throws away."""
    with ExitStack() as stack:
        if not location.exists():
            scratch = tempfile.TemporaryDirectory(prefix="doqscan-", ignore_cleanup_errors=True)
            location = Location(None, Path(stack.enter_context(scratch)))
        async with open_inventory(location) as inventory:
            if await inventory.queries.is_inventory_empty(inventory.pool):
                log.warning(
                    "the inventory is empty: fill it with `doqscan run` or `doqscan import`, "
                    "or try `doqscan demo`"
                )
            await save_overdue_counts(inventory)
            yield inventory


async def read_trend(inventory: Inventory, by: str | None = None) -> tuple[list[str], list[Any]]:
    """The columns and rows of one of TREND_VIEWS."""
    async with inventory.pool.acquire() as connection:
        statement = await connection.prepare(f"TABLE {TREND_VIEWS[by]}")
        return [column.name for column in statement.get_attributes()], await statement.fetch()
