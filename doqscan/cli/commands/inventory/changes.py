"""`doqscan changes`: who appeared, went, moved or changed."""

from datetime import date
from typing import Any

import click

from doqscan.cli.base import command, location, run_async
from doqscan.cli.options import DATE, Output, output_options
from doqscan.inventory.reading.changes import CHANGE_COLUMNS, read_changes
from doqscan.inventory.reading.trends import open_for_reading


@command("changes", example="doqscan changes\ndoqscan changes --week 2026-03-23 --since 2026-01-05")
@click.option("--week", type=DATE, help="Any day of the week.  [default: the latest]")
@click.option("--since", type=DATE, help="Any day of the week to compare with.  [default: the one before]")
@output_options()
def cli(week: date | None, since: date | None, output: Output) -> None:
    """Print the resolvers that appeared, went, moved or changed.

    An address is gone only if a finished scan looked for it. Opted-out addresses are left out.
    """

    async def changes() -> list[dict[str, Any]]:
        async with open_for_reading(location()) as inventory:
            return await read_changes(inventory, week, since)

    output.write(CHANGE_COLUMNS, run_async(changes()))
