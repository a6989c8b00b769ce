"""`doqscan report`: the inventory as one HTML page."""

import logging
import sys
from datetime import date
from pathlib import Path

import click

from blocklists.errors import InputError
from doqscan.cli.base import command, location, run_async
from doqscan.cli.options import DATE, FILE
from doqscan.files import replacing
from doqscan.inventory.reading.trends import open_for_reading
from doqscan.inventory.weeks import week_of

log = logging.getLogger(__name__)

# A name like these asks for something that the report is not.
_DOCUMENTS = (".pdf", ".ps", ".doc", ".docx", ".odt", ".rtf", ".tex", ".md", ".txt", ".pptx")
_DATA = (".xls", ".xlsx", ".ods", ".csv", ".tsv", ".json", ".jsonl", ".xml", ".gz", ".zip")
_OTHER_FORMATS = (*_DOCUMENTS, *_DATA, ".png", ".jpg", ".jpeg", ".svg")


@command(
    "report",
    example="doqscan report -o report.html\ndoqscan report --from 2026-01-05 --figures figures",
)
@click.option("-o", "--output", type=FILE, help="The file to write, or - for standard output.")
@click.option(
    "--figures",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="FOLDER",
    help="Write each figure here as PDF, with its data as CSV.",
)
@click.option("--from", "first", type=DATE, help="Any day of the first week to show.")
@click.option("--to", "last", type=DATE, help="Any day of the last week to show.")
def cli(output: str | None, figures: Path | None, first: date | None, last: date | None) -> None:
    """Write trends and coverage as one HTML page.

    The page works offline, has no scripts, and lists no address. Give -o, --figures or both.
    """
    if output is None and figures is None:
        raise click.UsageError("give -o FILE for the page, or --figures FOLDER for its figures")
    if first and last and week_of(first) > last:
        raise click.UsageError("--from is after --to")
    if output and (suffix := Path(output).suffix.lower()) in _OTHER_FORMATS:
        way = (
            ", and print that to PDF from a browser. --figures gives the figures as PDF"
            if suffix == ".pdf"
            else ""
        )
        raise InputError(
            f"the report is HTML, not {suffix}; write it to {Path(output).with_suffix('.html')}{way}"
        )
    # These load matplotlib, which `doqscan --help` should not wait for.
    from doqscan.report.figures import write_figures
    from doqscan.report.page import as_html, read_report

    async def report() -> None:
        async with open_for_reading(location()) as inventory:
            snapshot, sections = await read_report(inventory, first, last)
        if output == "-":
            sys.stdout.buffer.write(as_html(snapshot, sections).encode())
        elif output:
            with replacing(output) as stream:
                stream.write(as_html(snapshot, sections))
            log.info("wrote %s", output)
        if figures:
            count = write_figures(sections, figures)
            log.info("wrote %d figure%s to %s", count, "s" * (count != 1), figures)

    run_async(report())
