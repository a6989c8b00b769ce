"""Notices a week whose targets leave out resolvers of the last complete week, and accepts that."""

from dataclasses import dataclass
from datetime import date

from doqscan.inventory.connection import Inventory
from doqscan.inventory.weeks import week_of


@dataclass(frozen=True)
class Narrowing:
    week: date
    last_complete: date
    left_out: int  # addresses

    def __str__(self) -> str:
        return (
            f"the targets of the week of {self.week} leave out {self.left_out:,} "
            f"of the resolvers of {self.last_complete}, the last complete week"
        )


async def narrowing_of(inventory: Inventory, day: date | None = None) -> Narrowing | None:
    """Of the week of that day, or else of the last week with a full scan."""
    row = await inventory.queries.narrowed_week(inventory.pool, week=day and week_of(day))
    return Narrowing(**row) if row else None


async def accept_scope(inventory: Inventory, day: date | None = None) -> Narrowing | None:
    """Makes a narrowed week complete, and so the measure of later ones. None if it is not narrowed."""
    if narrowing := await narrowing_of(inventory, day):
        await inventory.queries.accept_scope(inventory.pool, week=narrowing.week)
    return narrowing
