"""`doqscan history`: one address, name or operator, week by week."""

import click

from doqscan.cli.base import command, location, run_async
from doqscan.cli.options import Output, output_options
from doqscan.inventory.reading.changes import HISTORY_COLUMNS, parse_subject, read_history
from doqscan.inventory.reading.trends import open_for_reading


@command("history", example="doqscan history 127.53.221.19\ndoqscan history alder.test")
@click.argument("subject", metavar="ADDRESS|NAME")
@output_options()
def cli(subject: str, output: Output) -> None:
    """Print each week of an address, a server name or an operator.

    There is a row for each endpoint and week. Its state is verified, away (we looked, and it was not there)
    or not_scanned. Nothing is sent or looked up, and opted-out addresses are left out.
    """
    who, port = parse_subject(subject)

    async def history() -> None:
        async with open_for_reading(location()) as inventory:
            with output.table(HISTORY_COLUMNS) as table:
                async for row in read_history(inventory, who, port):
                    table.write(row)

    run_async(history())
