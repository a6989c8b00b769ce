"""The one rule for whether a week's low counts may be our own fault, however the week was filled."""

import logging
from datetime import date

from blocklists.errors import InputError
from doqscan.inventory.connection import Inventory
from doqscan.inventory.scope import accept_scope
from doqscan.inventory.weeks import week_of
from doqscan.inventory.writing.counts import save_counts

log = logging.getLogger(__name__)

MAX_FALL = 0.3
# Among a handful of resolvers, losing one or two is ordinary churn.
LEAST_FALL = 3
# Shards are random samples. With this many responders for each, one in 20,000 is empty by chance.
_SURE_OF_A_REPLY = 10
_REMEDY = "If that is right, run `doqscan weekly --accept --date %s`. Else scan again, or remove the scan"


async def suspicion_of(inventory: Inventory, week: date, max_fall: float = MAX_FALL) -> str | None:
    reasons = []
    troubles = await inventory.queries.troubles_of_week(inventory.pool, week=week, expected=_SURE_OF_A_REPLY)
    if troubles["dropped"]:
        reasons.append(f"the kernel dropped {troubles['dropped']:,} replies")
    if troubles["unroutable"] > max_fall * (troubles["sent"] + troubles["unroutable"]):
        reasons.append(f"{troubles['unroutable']:,} probes had no route")
    if troubles["unwatched"]:
        reasons.append("nobody replied to a scan, not even known resolvers")
    if troubles["holed"]:
        reasons.append("the path kept failing in a scan that was mostly unwatched")
    if troubles["deaf"]:
        reasons.append("nobody replied to shard {} of scan {}, unlike the others".format(*troubles["deaf"]))
    trusted, before, now = await inventory.queries.compare_resolvers(inventory.pool, week=week)
    if before - now > max_fall * before and (before - now >= LEAST_FALL or not now):
        reasons.append(f"resolvers fell from {before:,} in the week of {trusted} to {now:,}")
    return "; ".join(reasons) or None


async def judge_week(inventory: Inventory, day: date, max_fall: float | None = None) -> None:
    """Call when a week has changed. The weeks that are compared with it are judged again too.

    Only `weekly` gives a `max_fall`, and says itself what it found.
    """
    queries, pool, first = inventory.queries, inventory.pool, week_of(day)
    allowed = await queries.fall_allowed(pool) if max_fall is None else max_fall
    changed = False
    for week, was_trusted, was_suspect, is_open in await inventory.fetch("weeks_to_judge", week=first):
        suspect = was_suspect
        if is_open:
            suspicion = await suspicion_of(inventory, week, MAX_FALL if allowed is None else allowed)
            suspect = await queries.note_suspicion(pool, week=week, suspicion=suspicion, max_fall=max_fall)
            if suspect and max_fall is None:
                log.warning("the week of %s is suspect: %s. %s", week, suspicion, _REMEDY % week)
        changed |= suspect != was_suspect
        if week > first and was_trusted and not suspect:
            break
    await queries.forget_cleared_weeks(pool)
    if changed:
        await save_counts(inventory)


async def accept_week(inventory: Inventory, day: date | None) -> date | None:
    """Overrules a suspicion, or else takes a smaller scope as meant. Returns a week to be published again."""
    week: date | None = await inventory.queries.accept_week(inventory.pool, week=day and week_of(day))
    if not week and (narrowing := await accept_scope(inventory, day)):
        week = narrowing.week
    if not week:
        raise InputError("there is no suspect week to accept, and no smaller scope; see `doqscan status`")
    log.info("accepted the week of %s", week)
    await judge_week(inventory, week)
    await save_counts(inventory)
    return week if await inventory.queries.publish_again(inventory.pool, week=week) else None
