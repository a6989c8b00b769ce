"""Brings a database's tables, views and functions up to this program's, and refuses one that is newer.

Each file of sql/migrations/ is applied once. All of sql/views/ is applied, in the order of the files' names,
after any migration or any change to one of them. It replaces in place and drops no view, so what a user has
built on ours or granted on them stays.
"""

import hashlib
import re
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

import asyncpg

from doqscan.inventory.driver import Connection
from doqscan.inventory.errors import InventoryError

SQL_FOLDER = Path(str(files("doqscan.sql")))
OLDEST_POSTGRES = 14
_VIEWS = "the views and functions"
_LOCK = int.from_bytes(b"doqscan")
_LEDGER = """
CREATE TABLE IF NOT EXISTS schema_migrations (
    version integer PRIMARY KEY,
    name    text NOT NULL,
    applied timestamptz NOT NULL DEFAULT now()
);
COMMENT ON TABLE schema_migrations IS 'The migrations that this database has had.';
"""
_NOTE_VIEWS = (
    "UPDATE schema_migrations SET views_digest = $1, views_release = $2, views = $3 WHERE version = $4"
)
_DEFINED = re.compile(r"^CREATE (?:VIEW|FUNCTION|PROCEDURE) (\w+)", re.MULTILINE)


def known_migrations() -> dict[int, Path]:
    return {int(path.name[:4]): path for path in sorted(SQL_FOLDER.glob("migrations/[0-9]*.sql"))}


def known_views() -> str:
    return "\n".join(path.read_text("utf-8") for path in sorted(SQL_FOLDER.glob("views/[0-9]*.sql")))


async def applied_migrations(connection: Connection) -> dict[int, dict[str, Any]]:
    # pg_tables, unlike to_regclass, shows at once what another session has just committed.
    if not await connection.fetchval(
        "SELECT true FROM pg_tables"
        " WHERE tablename = 'schema_migrations' AND schemaname = ANY (current_schemas(false))"
    ):
        return {}
    # As JSON, since the table gains columns, which would outdate a prepared statement.
    return dict(map(tuple, await connection.fetch("SELECT version, to_jsonb(m) FROM schema_migrations m")))


async def pending_changes(connection: Connection, up_to: int | None = None) -> dict[str, int | None]:
    """The names of what `migrate` would apply, with each migration's number. Refuses a newer schema."""
    known, applied = known_migrations(), await applied_migrations(connection)
    if unknown := applied.keys() - known.keys():
        raise InventoryError(
            f"the inventory's schema (version {max(unknown)}) is newer than this program's "
            f"(version {max(known)}); upgrade doqscan"
        )
    last = applied.get(max(known), {})
    changed = last.get("views_digest") != _digest(known_views())
    if changed and (release := last.get("views_release")) and release > _release():
        raise InventoryError(
            f"the inventory's views are from doqscan {'.'.join(map(str, release))}, "
            "which is newer than this program; upgrade doqscan"
        )
    up_to = max(known) if up_to is None else up_to
    missing = {path.stem: n for n, path in known.items() if n not in applied and n <= up_to}
    return {**missing, _VIEWS: None} if (missing or changed) and up_to >= max(known) else {**missing}


async def migrate(connection: Connection, up_to: int | None = None) -> list[str]:
    """Applies what is missing, all or nothing, and returns its names. A current schema is only read."""
    if not await pending_changes(connection, up_to):
        return []
    if (major := connection.get_server_version().major) < OLDEST_POSTGRES:
        raise InventoryError(f"the inventory needs PostgreSQL {OLDEST_POSTGRES} or newer, not {major}")
    if (encoding := connection.get_settings().server_encoding) not in ("UTF8", "SQL_ASCII"):
        raise InventoryError(f"certificates hold text that {encoding} cannot; create the database in UTF8")
    try:
        with suppress(asyncpg.DeadlockDetectedError):  # a reader took the views in another order
            return await _upgrade(connection, up_to)
        return await _upgrade(connection, up_to)
    except (asyncpg.InsufficientPrivilegeError, asyncpg.ReadOnlySQLTransactionError) as error:
        advice = "run `doqscan db migrate` as its owner"
        raise InventoryError(f"cannot upgrade the inventory's schema: {error.message}; {advice}") from None
    except (asyncpg.DuplicateTableError, asyncpg.DuplicateFunctionError) as error:
        advice = "doqscan needs that name, so rename yours"
        raise InventoryError(f"cannot upgrade the inventory's schema: {error.message}; {advice}") from None


async def _upgrade(connection: Connection, up_to: int | None) -> list[str]:
    async with connection.transaction():
        await connection.execute("SELECT pg_advisory_xact_lock($1)", _LOCK)
        pending = await pending_changes(connection, up_to)
        earlier = await connection.fetchval("SELECT array_agg(oid) FROM pg_class")
        for name, number in pending.items():
            if number:
                await connection.execute(_LEDGER + known_migrations()[number].read_text("utf-8"))
                await connection.execute("INSERT INTO schema_migrations VALUES ($1, $2)", number, name)
            else:
                await _define_views(connection)
                await connection.execute("CALL admit_readers($1)", earlier)
    return list(pending)


async def _define_views(connection: Connection) -> None:
    views, known = known_views(), known_migrations()
    ours = {name for path in known.values() for name in _DEFINED.findall(path.read_text("utf-8"))}
    ours.update(*(row["views"] or () for row in (await applied_migrations(connection)).values()))
    # A name that is new to us is not replaced, since it may be a user's.
    text = _DEFINED.sub(lambda m: m[0].replace(" ", " OR REPLACE ", 1) if m[1] in ours else m[0], views)
    for definition in re.split(r"\n(?=CREATE )", text)[1:]:
        try:
            async with connection.transaction():
                await connection.execute(definition)
        except asyncpg.InvalidFunctionDefinitionError as error:
            if not (old := re.search(r"DROP FUNCTION (.*\))", error.as_dict().get("hint", ""))):
                raise
            await connection.execute("CALL outgrow_function($1::text::regprocedure, $2)", old[1], definition)
    await connection.execute("CALL drop_outgrown_functions(); DELETE FROM counted_weeks")
    await connection.execute(_NOTE_VIEWS, _digest(views), _release(), _DEFINED.findall(views), max(known))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _release() -> list[int]:
    from importlib.metadata import version  # slow to import, and needed only for an upgrade

    return [int(number) for number in re.findall(r"\d+", version("doqscan"))[:3]]
