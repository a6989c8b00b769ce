"""`doqscan trends`: adoption per week."""

from typing import Any

import click

from doqscan.cli.base import command, location, run_async
from doqscan.cli.options import Output, output_options
from doqscan.formats.tables import FOR_PEOPLE
from doqscan.inventory.reading.trends import TREND_VIEWS, open_for_reading, read_trend


@command("trends", example="doqscan trends\ndoqscan trends --by alpn --format json")
@click.option(
    "--by",
    type=click.Choice([key for key in TREND_VIEWS if key]),
    help="Break the resolvers down, or show their churn, their survival, their features, their findings, "
    "or the servers that turned us away.",
)
@output_options()
def cli(by: str | None, output: Output) -> None:
    """Print adoption per week.

    Counts are of distinct addresses, and an empty value was not probed. Compare only weeks that are complete.
    """

    async def trend() -> tuple[list[str], list[Any]]:
        async with open_for_reading(location()) as inventory:
            return await read_trend(inventory, by)

    columns, rows = run_async(trend())
    with output.table(columns) as table:
        for row in map(dict, rows):
            if output.format in FOR_PEOPLE:
                row |= {key: round(value, 3) for key, value in row.items() if isinstance(value, float)}
            table.write(row)
