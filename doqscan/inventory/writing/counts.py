"""Saves each week's counts, so that the views need not count years of observations at every reading."""

import logging

from doqscan.inventory.connection import DATABASE_ERRORS, Inventory, explain

log = logging.getLogger(__name__)


async def save_counts(inventory: Inventory) -> None:
    """Call after a change. It only saves time: the views recount a week whose saved counts are outdated."""
    queries = inventory.queries
    try:
        async with inventory.pool.acquire() as connection:
            # The embedded server is seldom up long enough to do this by itself.
            await queries.tidy_observations(connection)
            for (week,) in [row async for row in queries.weeks_to_count(connection)]:
                async with connection.transaction():
                    await queries.lock_digest(connection, digest=str(week).encode())
                    await queries.forget_counts(connection, week=week)
                    await queries.save_week_counts(connection, week=week)
    except DATABASE_ERRORS as error:
        log.warning("could not save the weekly counts: %s", explain(error, inventory.url))
