"""Looks for signs that a week's low counts are our fault and not the internet's."""

from datetime import date

from doqscan.inventory.connection import Inventory

# Among a handful of responders, losing one or two is ordinary churn.
LEAST_FALL = 3


async def suspicion_of(inventory: Inventory, week: date, max_fall: float) -> str | None:
    reasons = []
    troubles = await inventory.queries.weekly_troubles(inventory.pool, week=week)
    if troubles["dropped"]:
        reasons.append(f"the kernel dropped {troubles['dropped']:,} replies")
    if troubles["unroutable"] > max_fall * (troubles["sent"] + troubles["unroutable"]):
        reasons.append(f"{troubles['unroutable']:,} probes had no route")
    if compared := await inventory.queries.compare_responders(inventory.pool, week=week):
        before, now = compared["before"], compared["now"]
        if before - now > max_fall * before and (before - now >= LEAST_FALL or not now):
            reasons.append(f"responders fell from {before:,} in the week of {compared['week']} to {now:,}")
    return "; ".join(reasons) or None
