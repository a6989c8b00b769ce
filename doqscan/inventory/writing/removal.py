"""Removes a scan or an import with all that it brought."""

from dataclasses import dataclass
from datetime import date

from blocklists.errors import InputError
from doqscan.inventory.connection import Inventory, named_queries
from doqscan.inventory.driver import Connection
from doqscan.inventory.lease import WEEKLY, Busy
from doqscan.inventory.writing.counts import save_counts
from doqscan.inventory.writing.locations import withdraw_locations

_MAX_ID = 2**31 - 1  # what a lease can name


@dataclass(frozen=True)
class Removal:
    """What goes with a scan. The counts are of addresses."""

    id: int
    week: date
    kind: str
    vantage: str
    source: str | None  # the files of an import
    stage: str | None  # of `weekly`
    responders: int
    resolvers: int
    locations: int
    saved_targets: dict[str, int]  # by the name of their set
    week_before: int  # the week's resolvers
    week_after: int


async def remove_scan(inventory: Inventory, scan_id: int, rehearse: bool = False) -> Removal:
    """All or nothing. A rehearsal does the same and takes it back, so what it tells is exact."""
    async with inventory.pool.acquire() as connection:
        transaction = connection.transaction()
        await transaction.start()
        try:
            removal = await _remove(connection, scan_id)
        except BaseException:
            await transaction.rollback()
            raise
        await (transaction.rollback() if rehearse else transaction.commit())
    if not rehearse:
        await save_counts(inventory)
    return removal


async def _remove(connection: Connection, scan_id: int) -> Removal:
    queries = named_queries()
    scan = await queries.scan_to_remove(connection, scan_id=scan_id) if 0 < scan_id <= _MAX_ID else None
    if scan is None:
        raise InputError(
            f"the inventory has no scan {scan_id}; `doqscan sql 'TABLE scan_overview'` lists them"
        )
    if not await queries.take_scan_leases(
        connection, scan_id=scan_id, weekly_first=WEEKLY[0], weekly_second=WEEKLY[1]
    ):
        raise Busy(f"scan {scan_id} is running; stop it, or wait until it ends")
    await queries.lock_address_sets(connection)
    week = scan["week"]
    before = await queries.week_resolvers(connection, week=week)
    locations = await withdraw_locations(connection, scan_id)
    targets = {name: lost async for name, lost in queries.remove_saved_targets(connection, scan_id=scan_id)}
    await queries.remove_empty_target_sets(connection)
    await queries.remove_scan(connection, scan_id=scan_id)
    await queries.remove_unused_address_sets(connection)
    await queries.forget_unscanned_weeks(connection)
    if scan["stage"]:
        await queries.reopen_weekly_run(connection, week=week, stage=scan["stage"])
    after = await queries.week_resolvers(connection, week=week)
    return Removal(**scan, locations=locations, saved_targets=targets, week_before=before, week_after=after)
