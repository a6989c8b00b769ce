"""`doqscan enrich`: country, continent and AS from offline databases."""

import logging
from collections.abc import Sequence
from datetime import date

import click

from doqscan.cli.base import command, location, run_async
from doqscan.cli.column import column_option
from doqscan.cli.options import DATE, FILE
from doqscan.formats.geo import open_databases
from doqscan.inventory.reading.trends import open_for_reading
from doqscan.inventory.writing.enrich import enrich

log = logging.getLogger(__name__)

geo_option = click.option(
    "--geo",
    type=FILE,
    multiple=True,
    help="Locate resolvers with this .mmdb file or table of ranges. Repeatable; the first that knows wins.",
)


@command("enrich", example="doqscan enrich GeoLite2-Country.mmdb GeoLite2-ASN.mmdb")
@click.argument("files", metavar="FILE...", type=FILE, nargs=-1)
@geo_option
@column_option()
@click.option("--week", type=DATE, help="Only the week of this day.  [default: all]")
def cli(files: Sequence[str], geo: Sequence[str], column: str | None, week: date | None) -> None:
    """Add country, continent and AS from offline databases.

    Only empty values are filled, so old weeks keep what they had. But iptoasn gives the country of the AS,
    and a location database replaces that. The files are not remembered: to have
    every run apply them, set --geo there, DOQSCAN_GEO, or `geo` in the configuration. Without FILE, those
    are used here.
    """
    if not files and not geo:
        raise click.UsageError("give a database: a .mmdb file, or a table of ranges")
    databases = open_databases(files or geo, column)

    async def fill() -> int:
        async with open_for_reading(location()) as inventory:
            return await enrich(inventory, databases, week)

    log.info("filled in empty values for %s addresses", f"{run_async(fill()):,}")
