"""`doqscan db`: the inventory's server, schema and backups."""

import logging
from pathlib import Path

import click

from blocklists.errors import InputError
from doqscan.cli.base import group, location, run_async
from doqscan.cli.config import FlagOnly
from doqscan.inventory.backup import back_up, restore
from doqscan.inventory.connection import without_password
from doqscan.inventory.database import open_inventory
from doqscan.inventory.migrations import known_migrations, migrate
from doqscan.inventory.server.embedded import EmbeddedServer
from doqscan.inventory.writing.counts import save_counts

log = logging.getLogger(__name__)

_BACKUP = click.Path(dir_okay=False, readable=False, path_type=Path)


@group("db", example='doqscan db start\npsql "$(doqscan db url)"')
def cli() -> None:
    """Manage the inventory's server, schema and backups."""


def _embedded() -> EmbeddedServer:
    if location().url:
        raise InputError("DOQSCAN_DB or --db names a server that doqscan neither starts nor stops")
    return EmbeddedServer(location())


@cli.command("start", example="doqscan db start")
def start() -> None:
    """Keep the embedded server up, and print its URL."""
    server = _embedded()

    async def pin() -> None:
        async with open_inventory(location()):
            server.pin()

    run_async(pin())
    click.echo(server.url)


@cli.command("stop", example="doqscan db stop")
def stop() -> None:
    """Stop the embedded server, once no command uses it."""
    if _embedded().stop():
        log.info("the embedded server is stopped")
    else:
        log.warning("other commands are using the embedded server; it stops when they end")


@cli.command("url", example='psql "$(doqscan db url)"')
def url() -> None:
    """Print the inventory's URL, without its password."""
    if external := location().url:
        click.echo(without_password(external))
        return
    server = _embedded()
    click.echo(server.url)
    if not server.is_running():
        log.info("the embedded server is not running; `doqscan db start` starts it")


@cli.command("migrate", example="doqscan db migrate")
def migrate_() -> None:
    """Create or upgrade the schema. Other commands do so too."""

    async def upgrade() -> list[str]:
        async with open_inventory(location(), migrated=False) as inventory:
            async with inventory.pool.acquire() as connection:
                applied = await migrate(connection)
            await save_counts(inventory)
            return applied

    for name in run_async(upgrade()):
        log.info("applied %s", name)
    log.info("the schema is at version %d", max(known_migrations()))


@cli.command("backup", example="doqscan db backup inventory.zip")
@click.argument("file", type=_BACKUP, required=False)
@click.option("-o", "--output", cls=FlagOnly, type=_BACKUP, help="The same as FILE.")
@click.option("--force", cls=FlagOnly, is_flag=True, help="Replace the file if it exists.")
def backup(file: Path | None, output: Path | None, force: bool) -> None:
    """Write the whole inventory to one file."""
    path = file or output
    if path is None or (file and output) or str(path) == "-":
        raise click.UsageError("name one file to write")

    async def write() -> int:
        async with open_inventory(location(), create=False) as inventory:
            return await back_up(inventory, path, force)

    log.info("wrote %s rows to %s", f"{run_async(write()):,}", path)


@cli.command(
    "restore", example="doqscan db restore inventory.zip --db postgresql://doqscan@127.0.0.1/doqscan"
)
@click.argument("file", type=_BACKUP)
def restore_(file: Path) -> None:
    """Load a backup into a new or empty inventory."""
    log.info("restored %s rows", f"{run_async(restore(location(), file)):,}")
