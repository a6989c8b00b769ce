"""`doqscan db`: the inventory's server, schema and backups, and the removal of a scan."""

import logging
import sys
from datetime import date
from pathlib import Path

import click

from blocklists.errors import DoqscanError, InputError
from doqscan.cli.base import group, location, run_async
from doqscan.cli.config import FlagOnly
from doqscan.cli.messages import counted
from doqscan.cli.options import DATE
from doqscan.formats.tables import printable
from doqscan.inventory.backup import back_up, restore
from doqscan.inventory.database import open_inventory
from doqscan.inventory.migrations import known_migrations, migrate
from doqscan.inventory.scope import Narrowing, accept_scope
from doqscan.inventory.server.embedded import EmbeddedServer
from doqscan.inventory.server.service import serve_embedded
from doqscan.inventory.suspicion import judge_week
from doqscan.inventory.urls import without_password
from doqscan.inventory.writing.counts import save_counts
from doqscan.inventory.writing.removal import Removal, remove_scan

log = logging.getLogger(__name__)

_BACKUP = click.Path(dir_okay=False, readable=False, path_type=Path)


@group("db", example='doqscan db start\npsql "$(doqscan db url)"')
def cli() -> None:
    """Manage the inventory's server, schema, scans and backups."""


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


@cli.command("serve", example="doqscan db serve")
def serve() -> None:
    """Run the embedded server until stopped, for a service manager.

    With an external server it only waits, so that other units can depend on it either way.
    """
    run_async(serve_embedded(location()))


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


@cli.command("accept-scope", example="doqscan db accept-scope --week 2026-01-12")
@click.option(
    "--week", "day", cls=FlagOnly, type=DATE, help="Any day of it.  [default: the last with a full scan]"
)
def accept_scope_(day: date | None) -> None:
    """Call a week complete whose targets are smaller on purpose.

    Later weeks are then held to its scope.
    """

    async def accept() -> Narrowing | None:
        async with open_inventory(location(), create=False) as inventory:
            return await accept_scope(inventory, day)

    if not (narrowing := run_async(accept())):
        raise InputError("nothing to accept: that week leaves out no resolver of the last complete one")
    log.info("accepted that %s", narrowing)


@cli.command("remove-scan", example="doqscan db remove-scan 7")
@click.argument("scan_id", metavar="ID", type=int)
@click.option("-y", "--yes", cls=FlagOnly, is_flag=True, help="Do not ask first.")
def remove_scan_(scan_id: int, yes: bool) -> None:
    """Remove a scan or an import with all that it brought.

    It shows what will go, and asks. `doqscan status` lists the ids of recent scans.
    """

    async def remove(rehearse: bool) -> Removal:
        async with open_inventory(location(), create=False) as inventory:
            removed = await remove_scan(inventory, scan_id, rehearse)
            if not rehearse and not removed.stage:  # else `weekly` judges the week when it has scanned again
                await judge_week(inventory, removed.week)
            return removed

    removal = run_async(remove(rehearse=not yes))
    click.echo(_describe(removal), err=True)
    if not yes:
        click.echo("Remove it? [y/N] ", err=True, nl=False)
        answer = sys.stdin.readline() if sys.stdin else ""
        if not (answer and sys.stdin.isatty()):
            click.echo(err=True)
        if answer.strip().lower() not in ("y", "yes"):
            raise DoqscanError("nothing was removed" + ("" if answer else "; add --yes to go ahead unasked"))
        run_async(remove(rehearse=False))
    log.info("removed scan %d, and recounted the weeks", scan_id)


def _describe(removal: Removal) -> str:
    if removal.kind != "scan":
        what = f"an import of {removal.source}"
    else:
        what = f"{f'the weekly {removal.stage}' if removal.stage else 'a scan'} from {removal.vantage}"
    losses = {
        "responder": removal.responders,
        "resolver": removal.resolvers,
        "location": removal.locations,
    }
    lines = [f"Scan {removal.id} is {what}, in the week of {removal.week}."]
    lines += [f"  It brought {counted(number, noun)}." for noun, number in losses.items() if number]
    lines += [
        f"  The saved set {name!r} loses {counted(number, 'target')}."
        for name, number in removal.saved_targets.items()
    ]
    lines.append(f"  The week's resolvers go from {removal.week_before:,} to {removal.week_after:,}.")
    if removal.stage:
        lines.append("  Files that `weekly` has published stay as they are.")
    return "\n".join(map(printable, lines))
