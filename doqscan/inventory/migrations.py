"""Brings a database's schema up to this program's, and refuses one that is newer."""

from importlib.resources import files
from pathlib import Path

from doqscan.inventory.driver import Connection
from doqscan.inventory.errors import InventoryError

SQL_FOLDER = Path(str(files("doqscan.sql")))
OLDEST_POSTGRES = 14
_LOCK = int.from_bytes(b"doqscan")
_LEDGER = """
CREATE TABLE IF NOT EXISTS schema_migrations (
    version integer PRIMARY KEY,
    name    text NOT NULL,
    applied timestamptz NOT NULL DEFAULT now()
);
COMMENT ON TABLE schema_migrations IS 'The migrations that this database has had.';
"""


def known_migrations() -> dict[int, Path]:
    return {int(path.name[:4]): path for path in sorted(SQL_FOLDER.glob("migrations/[0-9]*.sql"))}


async def applied_migrations(connection: Connection) -> set[int]:
    # pg_tables, unlike to_regclass, shows at once what another session has just committed.
    if not await connection.fetchval(
        "SELECT true FROM pg_tables"
        " WHERE tablename = 'schema_migrations' AND schemaname = ANY (current_schemas(false))"
    ):
        return set()
    return {row["version"] for row in await connection.fetch("SELECT version FROM schema_migrations")}


async def migrate(connection: Connection, up_to: int | None = None) -> list[str]:
    """Applies what is missing, all or nothing, and returns its names. A current schema is only read."""
    if not await _pending(connection, up_to):
        return []
    if (major := connection.get_server_version().major) < OLDEST_POSTGRES:
        raise InventoryError(f"the inventory needs PostgreSQL {OLDEST_POSTGRES} or newer, not {major}")
    if (encoding := connection.get_settings().server_encoding) not in ("UTF8", "SQL_ASCII"):
        raise InventoryError(f"certificates hold text that {encoding} cannot; create the database in UTF8")
    async with connection.transaction():
        await connection.execute("SELECT pg_advisory_xact_lock($1)", _LOCK)
        pending = await _pending(connection, up_to)
        await connection.execute(_LEDGER)
        for version, path in pending.items():
            await connection.execute(path.read_text(encoding="utf-8"))
            await connection.execute("INSERT INTO schema_migrations VALUES ($1, $2)", version, path.stem)
    return [path.stem for path in pending.values()]


async def _pending(connection: Connection, up_to: int | None) -> dict[int, Path]:
    known, applied = known_migrations(), await applied_migrations(connection)
    if unknown := applied - known.keys():
        raise InventoryError(
            f"the inventory's schema (version {max(unknown)}) is newer than this program's "
            f"(version {max(known)}); upgrade doqscan"
        )
    return {n: path for n, path in known.items() if n not in applied and (up_to is None or n <= up_to)}
