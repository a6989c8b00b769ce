"""`doqscan import`: another tool's results."""

import logging
from collections.abc import Sequence
from datetime import date

import click

from blocklists.lists import read_list
from blocklists.text import display_name
from doqscan.cli.base import command, location, run_async
from doqscan.cli.column import column_option
from doqscan.cli.commands.inventory.enrich import geo_option
from doqscan.cli.config import FlagOnly
from doqscan.cli.messages import counted
from doqscan.cli.options import DATE, FILE
from doqscan.formats.findings import read_findings
from doqscan.formats.geo import open_databases
from doqscan.inventory.database import open_inventory
from doqscan.inventory.suspicion import judge_week
from doqscan.inventory.weeks import week_of
from doqscan.inventory.writing.enrich import enrich
from doqscan.inventory.writing.imports import Import, store_import

log = logging.getLogger(__name__)


@command(
    "import",
    example="doqscan import zmap-853.txt --date 2021-07-05 --port 853\n"
    "doqscan import verified.txt --date 2021-07-05 --verified",
)
@click.argument("files", metavar="FILE...", type=FILE, nargs=-1, required=True)
@click.option("--date", "day", type=DATE, required=True, help="The day of the scan, which decides its week.")
@click.option("--port", type=click.IntRange(1, 65535), help="The port that was scanned.")
@click.option("--verified", is_flag=True, help="These are verified resolvers, not just responders.")
@click.option("--covered", type=FILE, help="The addresses that were scanned.  [default: the address family]")
@click.option("--vantage", cls=FlagOnly, default=Import.vantage, metavar="NAME", help="Who scanned.")
@column_option()
@click.option(
    "--ignore-column",
    "ignored",
    cls=FlagOnly,
    multiple=True,
    metavar="NAME",
    help="Read nothing from this column, even if it seems to record failures. Repeatable.",
)
@geo_option
def cli(
    files: Sequence[str],
    day: date,
    port: int | None,
    verified: bool,
    covered: str | None,
    vantage: str,
    column: str | None,
    ignored: Sequence[str],
    geo: Sequence[str],
) -> None:
    """Load results from another scanner, a list or doqscan.

    Nothing is sent, and importing a file twice changes nothing. A --verified list counts as a finished scan
    of its whole address family, on --port or else on all ports: resolvers of the week before that it lacks
    are gone. If it covered less, say so with --covered.
    """
    findings = read_findings(files, port, verified, column, ignored)
    source = ", ".join(map(display_name, files))
    what = Import(findings, day, verified, port, read_list(covered) if covered else None, vantage, source)
    databases = open_databases(geo)

    async def store() -> int | None:
        async with open_inventory(location()) as inventory:
            scan_id = await store_import(inventory, what)
            await judge_week(inventory, day)
            await enrich(inventory, databases, day)
            return scan_id

    if (scan_id := run_async(store())) is None:
        log.info("the week of %s has this import already; nothing changed", week_of(day))
    else:
        kind = "resolver" if verified else "responder"
        found = counted(findings.addresses, f"{kind} address", f"{kind} addresses")
        log.info("imported %s into the week of %s, as scan %d", found, week_of(day), scan_id)
