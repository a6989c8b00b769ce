"""`doqscan dataset`: all weeks as files, to release with a paper."""

import logging
from pathlib import Path

import click

from doqscan.cli.base import command, location, run_async
from doqscan.dataset.package import write_dataset
from doqscan.inventory.reading.trends import open_for_reading

log = logging.getLogger(__name__)


@command("dataset", example="doqscan dataset doq-census")
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
def cli(folder: Path) -> None:
    """Write all weeks as files, to release with a paper.

    The resolvers, their whole records, the trends and the scans' settings go to FOLDER as CSV and, with the
    extra `data`, as Parquet. datapackage.json describes each column. No file holds an opted-out address or a
    contact. FOLDER must be new, empty, or an earlier data set.
    """

    async def dataset() -> None:
        async with open_for_reading(location()) as inventory:
            rows = await write_dataset(inventory, folder)
        log.info(
            "wrote %s rows of resolvers, and %d more tables, to %s",
            f"{rows['resolvers']:,}",
            len(rows) - 1,
            folder,
        )

    run_async(dataset())
