"""`doqscan sql`: a read-only query."""

import click

from blocklists.text import read_blocks
from doqscan.cli.base import command, location, run_async
from doqscan.cli.config import FlagOnly
from doqscan.cli.options import FILE, Output, output_options
from doqscan.inventory.reading.readonly import read_only
from doqscan.inventory.reading.trends import open_for_reading


@command("sql", example='doqscan sql "SELECT alpn, count(*) FROM resolvers GROUP BY alpn"')
@click.argument("query", required=False)
@click.option("-f", "--file", cls=FlagOnly, type=FILE, help="Read the query from this file.")
@output_options()
def cli(query: str | None, file: str | None, output: Output) -> None:
    """Run one read-only query on the inventory.

    Start from the views resolvers, adoption_weekly, churn_weekly and scan_overview.
    """
    if (query is None) == (file is None):
        raise click.UsageError("give a QUERY, or -f FILE")
    text = query if query not in (None, "-") else None

    async def run(text: str) -> None:
        async with open_for_reading(location()) as inventory, read_only(inventory, text) as (columns, rows):
            with output.table(columns) as table:
                async for row in rows:
                    table.write(dict(zip(columns, row, strict=True)))

    run_async(run("".join(read_blocks(file or "-")) if text is None else text))
