"""`doqscan report`: the inventory as one HTML page."""

import logging
import sys

import click

from doqscan.cli.base import command, location, run_async
from doqscan.cli.options import FILE
from doqscan.inventory.reading.trends import open_for_reading

log = logging.getLogger(__name__)


@command("report", example="doqscan report -o report.html")
@click.option("-o", "--output", type=FILE, required=True, help="The file to write, or - for standard output.")
def cli(output: str) -> None:
    """Write trends and coverage as one HTML page.

    The page works offline, has no scripts, and lists no address.
    """
    # This loads matplotlib, which `doqscan --help` should not wait for.
    from doqscan.report.page import render_report, write_report

    async def report() -> None:
        async with open_for_reading(location()) as inventory:
            if output == "-":
                sys.stdout.buffer.write((await render_report(inventory)).encode())
            else:
                await write_report(inventory, output)
                log.info("wrote %s", output)

    run_async(report())
