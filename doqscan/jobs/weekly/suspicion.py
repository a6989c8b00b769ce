"""Looks for signs that a week's low counts are our fault and not the internet's."""

from datetime import date

from doqscan.inventory.connection import Inventory

MAX_FALL = 0.3
# Among a handful of resolvers, losing one or two is ordinary churn.
LEAST_FALL = 3
# Shards are random samples. With this many responders for each, one in 20,000 is empty by chance.
_SURE_OF_A_REPLY = 10


async def suspicion_of(inventory: Inventory, week: date, max_fall: float = MAX_FALL) -> str | None:
    reasons = []
    troubles = await inventory.queries.weekly_troubles(inventory.pool, week=week)
    if troubles["dropped"]:
        reasons.append(f"the kernel dropped {troubles['dropped']:,} replies")
    if troubles["unroutable"] > max_fall * (troubles["sent"] + troubles["unroutable"]):
        reasons.append(f"{troubles['unroutable']:,} probes had no route")
    if troubles["unwatched"]:
        reasons.append("every canary fell silent for good, so an outage would have gone unnoticed")
    if deaf := await inventory.queries.deaf_shard(inventory.pool, week=week, expected=_SURE_OF_A_REPLY):
        reasons.append(
            f"nobody replied to shard {deaf['shard']} of scan {deaf['scan_id']}, unlike the others"
        )
    trusted, before, now = await inventory.queries.compare_resolvers(inventory.pool, week=week)
    if before - now > max_fall * before and (before - now >= LEAST_FALL or not now):
        reasons.append(f"resolvers fell from {before:,} in the week of {trusted} to {now:,}")
    return "; ".join(reasons) or None
