"""Saves each week's counts, so that the views need not count years of observations at every reading."""

import logging

from doqscan.inventory.connection import Inventory, explain
from doqscan.inventory.driver import DATABASE_ERRORS

log = logging.getLogger(__name__)

CHEAP_RECOUNT = 2000  # sightings


async def save_counts(inventory: Inventory, after_scan: int | None = None) -> None:
    """Call after a change. It only saves time: the views recount a week whose saved counts are outdated.

    A small scan does not wait for a large week to be counted, and leaves that to `save_overdue_counts`.
    """
    queries = inventory.queries
    try:
        async with inventory.pool.acquire() as connection:
            if after_scan and await queries.recount_outweighs(
                connection, scan_id=after_scan, cheap=CHEAP_RECOUNT
            ):
                return
            # The embedded server is seldom up long enough to do this by itself.
            await queries.tidy_observations(connection)
            await queries.save_covered_addresses(connection)
            for (week,) in [row async for row in queries.weeks_to_count(connection)]:
                async with connection.transaction():
                    await queries.lock_digest(connection, digest=str(week).encode())
                    await queries.forget_counts(connection, week=week)
                    await queries.save_week_counts(connection, week=week)
    except DATABASE_ERRORS as error:
        log.warning("could not save the weekly counts: %s", explain(error, inventory.url))


async def save_overdue_counts(inventory: Inventory) -> None:
    """Call before reading counts."""
    if await inventory.queries.counts_overdue(inventory.pool):
        await save_counts(inventory)
