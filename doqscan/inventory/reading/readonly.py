"""Runs a user's query so that it can change no data."""

from __future__ import annotations

import re
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING, Any

import asyncpg

from blocklists.errors import InputError
from doqscan.inventory.connection import Inventory
from doqscan.inventory.driver import DATABASE_ERRORS, Connection
from doqscan.inventory.errors import InventoryError
from doqscan.inventory.weeks import parse_day
from doqscan.inventory.writing.observations import storable

if TYPE_CHECKING:
    from asyncpg.cursor import Cursor

    Rows = AsyncIterator[asyncpg.Record]

# A read-only transaction still lets a superuser's query write files and stop the server, and the query can
# undo SET ROLE. Inside a SECURITY DEFINER function it cannot change its role.
_CONFINE = """
CREATE FUNCTION pg_temp.confined({arguments}) RETURNS SETOF record
LANGUAGE plpgsql SECURITY DEFINER AS 'BEGIN RETURN QUERY EXECUTE query {using}; END';
ALTER FUNCTION pg_temp.confined OWNER TO pg_read_all_data;
"""
_IS_PRIVILEGED = "SELECT bool_or(pg_has_role(oid, 'MEMBER')) FROM pg_roles WHERE rolsuper"
_TYPE_NAMES = (
    "SELECT array_agg(format_type(type, -1) ORDER BY n) FROM unnest($1::oid[]) WITH ORDINALITY t (type, n)"
)
# SQLSTATE classes that are the server's trouble and not the query's.
_SERVER_TROUBLE = ("08", "53", "57", "58", "XX")
_ONLY_READS = "`sql` only reads"
# Postgres lets every role end its own other sessions, a scan's among them. This stops the accident, no more.
_SIGNALS = re.compile(r"\bpg_(terminate|cancel)_backend\W*\(", re.IGNORECASE)
_PAGE = 2000


@asynccontextmanager
async def read_only(
    inventory: Inventory, query: str, parameters: Sequence[Any] = ()
) -> AsyncIterator[tuple[list[str], Rows]]:
    """The column names, each once, and the rows as they arrive. A fault in the query is an InputError."""
    if storable(query) != query:
        raise InputError("the query is not UTF-8 text")
    if signal := _SIGNALS.search(query):
        raise InputError(f"{_ONLY_READS}, and pg_{signal[1].lower()}_backend would stop another command")
    # A connection of its own, whose transaction is never committed.
    connection = await inventory.connect()
    try:
        names, cursor = await _open_cursor(connection, query, parameters)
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


async def _open_cursor(
    connection: Connection, query: str, parameters: Sequence[Any]
) -> tuple[list[str], Cursor[asyncpg.Record]]:
    await connection.execute("BEGIN")
    statement = await connection.prepare(query)  # which runs nothing
    columns, wanted = statement.get_attributes(), statement.get_parameters()
    if not columns:
        raise InputError(f"{_ONLY_READS}, and this is no query that returns rows")
    if wanted and not parameters:
        raise InputError(
            "the query has parameters such as $1; write their values in, or from Python pass them"
        )
    if len(wanted) != len(parameters):
        raise InputError(f"the query takes {len(wanted)} parameters such as $1, and got {len(parameters)}")
    values = [_as_wanted(value, kind.name) for value, kind in zip(parameters, wanted, strict=True)]
    if privileged := await connection.fetchval(_IS_PRIVILEGED):
        await _confine(
            connection, await connection.fetchval(_TYPE_NAMES, [kind.oid for kind in wanted]) or []
        )
    await connection.execute("SET TRANSACTION READ ONLY")
    if privileged:
        types = await connection.fetchval(_TYPE_NAMES, [column.type.oid for column in columns])
        shape = ", ".join(f"c{place} {name}" for place, name in enumerate(types))
        values.append(await _with_plain_types(connection, query, types))
        statement = await connection.prepare(
            f"SELECT * FROM pg_temp.confined({_dollars(values)}) AS ({shape})"
        )
    return [column.name for column in columns], await statement.cursor(*values)


def _as_wanted(value: Any, type_name: str) -> Any:
    """A day may be text, as in the other methods."""
    return parse_day(value) if type_name == "date" and isinstance(value, str) else value


def _dollars(values: Sequence[Any]) -> str:
    return ", ".join(f"${place}" for place in range(1, len(values) + 1))


async def _with_plain_types(connection: Connection, query: str, types: list[str]) -> str:
    """Postgres tells us a domain's base type, and then holds the function's result to the domain itself."""
    names = ", ".join(f"c{place}" for place in range(len(types)))
    casts = ", ".join(f"c{place}::{name}" for place, name in enumerate(types))
    inner = re.sub(r";(?:\s|;|--.*+|/\*(?s:.*?)\*/)*+\Z", "", query)
    wrapped = f"SELECT {casts} FROM ({inner}\n) AS given ({names})"
    await connection.execute("SAVEPOINT wrapping")
    try:
        await connection.prepare(wrapped)
    except asyncpg.PostgresError:  # SHOW and EXPLAIN are no subqueries, and have no domains
        await connection.execute("ROLLBACK TO wrapping")
        return query
    return wrapped


async def _confine(connection: Connection, types: list[str]) -> None:
    using = f"USING {_dollars(types)}" if types else ""
    try:
        await connection.execute(_CONFINE.format(arguments=", ".join([*types, "query text"]), using=using))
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
