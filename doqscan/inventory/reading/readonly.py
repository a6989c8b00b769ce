"""Runs a user's query so that it cannot change anything."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING

import asyncpg

from blocklists.errors import InputError
from doqscan.inventory.connection import DATABASE_ERRORS, Connection, Inventory, InventoryError
from doqscan.inventory.writing.observations import storable

if TYPE_CHECKING:
    from asyncpg.cursor import Cursor

    Rows = AsyncIterator[asyncpg.Record]

# A read-only transaction still lets a superuser's query write files and stop the server, and the query can
# undo SET ROLE. Inside a SECURITY DEFINER function it cannot change its role.
_CONFINE = """
CREATE FUNCTION pg_temp.confined(query text) RETURNS SETOF record
LANGUAGE plpgsql SECURITY DEFINER AS 'BEGIN RETURN QUERY EXECUTE query; END';
ALTER FUNCTION pg_temp.confined OWNER TO pg_read_all_data;
"""
_IS_PRIVILEGED = "SELECT bool_or(pg_has_role(oid, 'MEMBER')) FROM pg_roles WHERE rolsuper"
_TYPE_NAMES = (
    "SELECT array_agg(format_type(type, -1) ORDER BY n) FROM unnest($1::oid[]) WITH ORDINALITY t (type, n)"
)
# SQLSTATE classes that are the server's trouble and not the query's.
_SERVER_TROUBLE = ("08", "53", "57", "58", "XX")
_ONLY_READS = "`sql` only reads"
_PAGE = 2000


@asynccontextmanager
async def read_only(inventory: Inventory, query: str) -> AsyncIterator[tuple[list[str], Rows]]:
    """The column names, each once, and the rows as they arrive. A fault in the query is an InputError."""
    if storable(query) != query:
        raise InputError("the query is not UTF-8 text")
    # A connection of its own, whose transaction is never committed.
    connection = await inventory.connect()
    try:
        names, cursor = await _open_cursor(connection, query)
        # Fetched before the caller prints a header, since most errors show only now.
        first = await cursor.fetch(_PAGE)
        yield _distinct(names), _rows(first, cursor)
    except asyncpg.PostgresError as error:
        if str(error.sqlstate)[:2] in _SERVER_TROUBLE:
            raise
        raise InputError(_describe(error, query)) from None
    except (ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"cannot show a value of the result ({error}); cast it to text") from None
    finally:
        with suppress(*DATABASE_ERRORS):
            await connection.close(timeout=2)


async def _open_cursor(connection: Connection, query: str) -> tuple[list[str], Cursor[asyncpg.Record]]:
    await connection.execute("BEGIN")
    if privileged := await connection.fetchval(_IS_PRIVILEGED):
        await _confine(connection)
    await connection.execute("SET TRANSACTION READ ONLY")
    statement = await connection.prepare(query)
    columns = statement.get_attributes()
    if not columns:
        raise InputError(f"{_ONLY_READS}, and this is no query that returns rows")
    if statement.get_parameters():
        raise InputError("the query has parameters such as $1; write their values in")
    if privileged:
        types = await connection.fetchval(_TYPE_NAMES, [column.type.oid for column in columns])
        shape = ", ".join(f"c{place} {name}" for place, name in enumerate(types))
        cursor = await connection.cursor(f"SELECT * FROM pg_temp.confined($1) AS ({shape})", query)
    else:
        cursor = await statement.cursor()
    return [column.name for column in columns], cursor


async def _confine(connection: Connection) -> None:
    try:
        await connection.execute(_CONFINE)
    except (asyncpg.InsufficientPrivilegeError, asyncpg.ReadOnlySQLTransactionError):
        raise InventoryError(
            "this role can act as a superuser, and `sql` cannot confine it here; use a read-only role"
        ) from None


async def _rows(page: list[asyncpg.Record], cursor: Cursor[asyncpg.Record]) -> Rows:
    while page:
        for row in page:
            yield row
        page = await cursor.fetch(_PAGE)


def _distinct(names: list[str]) -> list[str]:
    """`count, count` becomes `count, count_2`, so that no column is lost in JSON."""
    distinct: list[str] = []
    for name in names:
        spellings = (f"{name}_{number}" for number in range(2, len(names) + 2))
        distinct.append(next(s for s in spellings if s not in names + distinct) if name in distinct else name)
    return distinct


def _describe(error: asyncpg.PostgresError, query: str) -> str:
    details = error.as_dict()
    message = details.get("message", str(error))
    if isinstance(error, asyncpg.ReadOnlySQLTransactionError | asyncpg.InsufficientPrivilegeError):
        return f"{_ONLY_READS}: {message}"
    if "multiple commands" in message:
        return f"{_ONLY_READS}, one query at a time"
    if position := details.get("position"):
        message = f"line {query[: int(position)].count(chr(10)) + 1}: {message}"
    return f"the query failed: {message}" + (f" ({details['hint']})" if "hint" in details else "")
