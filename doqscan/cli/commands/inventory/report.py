"""`doqscan report`: the inventory as one HTML page."""

import logging
import sys
from pathlib import Path

import click

from blocklists.errors import InputError
from doqscan.cli.base import command, location, run_async
from doqscan.cli.options import FILE
from doqscan.inventory.reading.trends import open_for_reading

log = logging.getLogger(__name__)

# A name like these asks for something that the report is not.
_OTHER_FORMATS = (
    *(
        ".pdf",
        ".ps",
        ".doc",
        ".docx",
        ".odt",
        ".rtf",
        ".tex",
        ".md",
        ".txt",
        ".pptx",
        ".xls",
        ".xlsx",
        ".ods",
    ),
    *(".csv", ".tsv", ".json", ".jsonl", ".xml", ".png", ".jpg", ".jpeg", ".svg", ".gz", ".zip"),
)


@command("report", example="doqscan report -o report.html")
@click.option("-o", "--output", type=FILE, required=True, help="The file to write, or - for standard output.")
def cli(output: str) -> None:
    """Write trends and coverage as one HTML page.

    The page works offline, has no scripts, and lists no address.
    """
    if (suffix := Path(output).suffix.lower()) in _OTHER_FORMATS:
        way = ", and print that to PDF from a browser" if suffix == ".pdf" else ""
        raise InputError(
            f"the report is HTML, not {suffix}; write it to {Path(output).with_suffix('.html')}{way}"
        )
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
