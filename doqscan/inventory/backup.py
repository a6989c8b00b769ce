"""Copies every table to one file and back, between any two supported versions of Postgres.

The file is a zip archive of a manifest and of each table in COPY's text format. The schema comes from
the migrations, so unlike pg_dump's output it also loads into an older server.

A user's own tables and types are described by names alone. So a restore runs no SQL from the file, and
brings back no constraint, default or generating expression.
"""

import json
import logging
import os
import zipfile
import zlib
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import compress
from pathlib import Path
from typing import IO, Any

import asyncpg

from blocklists.errors import InputError
from doqscan.files import replacing
from doqscan.formats.tables import printable
from doqscan.inventory.connection import Inventory, named_queries
from doqscan.inventory.database import open_inventory
from doqscan.inventory.driver import Connection
from doqscan.inventory.errors import InventoryError
from doqscan.inventory.migrations import applied_migrations, known_migrations, migrate
from doqscan.inventory.writing.counts import save_counts
from doqscan.location import Location

log = logging.getLogger(__name__)

_FORMAT = "doqscan backup 1"
_MANIFEST = "manifest.json"
_PORTABLE = "SET LOCAL datestyle = ISO; SET LOCAL intervalstyle = postgres; SET LOCAL extra_float_digits = 1"
# This server lacks a type, or a value does not fit it here.
_MISFIT = (asyncpg.SyntaxOrAccessError, asyncpg.DataError, asyncpg.InvalidSchemaNameError)


@dataclass(frozen=True)
class _Type:
    schema: str | None  # None: the inventory's
    name: str
    kind: str  # enum, domain, range or composite
    base: str | None
    labels: list[str]
    fields: list[tuple[str, str]]


@dataclass(frozen=True)
class _Table:
    name: str
    member: str  # its file in the archive
    columns: dict[str, str]  # name and type


async def back_up(inventory: Inventory, path: Path, overwrite: bool = False) -> int:
    """Writes the inventory as it is at one moment, while scans go on. Returns the number of rows."""
    if path.is_file() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or add --force")
    async with (
        inventory.pool.acquire() as connection,
        connection.transaction(isolation="repeatable_read", readonly=True),
    ):
        await connection.execute(_PORTABLE)
        version = max(await applied_migrations(connection))
        stored = await _stored_tables(connection)
        tables = [
            _Table(name, f"tables/{n}", dict(row["columns"])) for n, (name, row) in enumerate(stored.items())
        ]
        types = [dict(row) async for row in named_queries().stored_types(connection)]
        manifest = {"format": _FORMAT, "schema": version, "types": types, "tables": list(map(vars, tables))}
        with replacing(path, binary=True) as file:
            if os.path.isfile(file.name):
                os.fchmod(file.fileno(), 0o600)  # it holds the contact details of opt-outs
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest, indent=1))
                return sum([await _copy_out(connection, table, stored, archive) for table in tables])


async def restore(location: Location, path: Path) -> int:
    """Loads a backup into an inventory that is new or empty, all or nothing. Returns the number of rows."""
    with _reading(path):
        archive = zipfile.ZipFile(path)
    with archive:
        with _reading(path):
            version, types, tables = _read_manifest(path, archive)
        async with open_inventory(location, migrated=False) as inventory:
            async with inventory.pool.acquire() as connection, connection.transaction():
                await connection.execute(_PORTABLE)
                await _make_room(connection, version)
                for type_ in types:
                    await _create_type(connection, type_)
                present, rows = await _stored_tables(connection), 0
                for table in _parents_first(tables, present):
                    with archive.open(table.member) as file:
                        rows += await _load(connection, table, present.get(table.name), file)
                await migrate(connection)
                await inventory.queries.forget_all_counts(connection)  # perhaps counted by other rules
            await save_counts(inventory)
    return rows


async def _stored_tables(connection: Connection) -> dict[str, Any]:
    return {row["name"]: row async for row in named_queries().stored_tables(connection)}


async def _copy_out(
    connection: Connection, table: _Table, stored: dict[str, Any], archive: zipfile.ZipFile
) -> int:
    only = "" if stored[table.name]["partitioned"] else "ONLY"  # a table that inherits has its own file
    query = f"SELECT {', '.join(map(_quoted, table.columns))} FROM {only} {_quoted(table.name)}"
    with archive.open(table.member, "w", force_zip64=True) as member:

        async def write(data: bytes) -> None:
            member.write(data)

        status = await connection.copy_from_query(query, output=write)
    return int(status.split()[-1])


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, NotImplementedError):
        raise InputError(f"{path}: this is not a file from `doqscan db backup`, or it is damaged") from None


def _read_manifest(path: Path, archive: zipfile.ZipFile) -> tuple[int, list[_Type], list[_Table]]:
    manifest = json.loads(archive.read(_MANIFEST))
    if manifest["format"] != _FORMAT or manifest["schema"] > max(known_migrations()):
        raise InputError(f"{path}: this backup is from a newer doqscan; upgrade first")
    if archive.testzip():
        raise zipfile.BadZipFile
    tables = [_Table(**table) for table in manifest["tables"]]
    if not {table.member for table in tables} <= set(archive.namelist()):
        raise zipfile.BadZipFile
    return manifest["schema"], [_Type(**type_) for type_ in manifest.get("types", ())], tables


async def _make_room(connection: Connection, version: int) -> None:
    """Leaves the empty schema that the backup was made from."""
    await migrate(connection, up_to=version)
    for name in await _stored_tables(connection):
        await connection.execute(f"LOCK {_quoted(name)} IN EXCLUSIVE MODE")
        if await connection.fetchval(f"SELECT EXISTS (TABLE {_quoted(name)})"):
            raise InventoryError(
                f"the inventory is not empty ({name} has rows), and a restore overwrites nothing; "
                "restore into a new database or a new DOQSCAN_HOME"
            )
    if max(await applied_migrations(connection), default=0) > version:
        raise InventoryError("this backup has an older schema; restore it into a database that has none yet")


def _parents_first(tables: list[_Table], present: dict[str, Any]) -> list[_Table]:
    """Those that exist already, each after the ones that it refers to. Then the others."""
    try:
        order = list(
            TopologicalSorter({name: row["parents"] for name, row in present.items()}).static_order()
        )
    except CycleError as error:
        raise InventoryError(
            f"the tables {', '.join(error.args[1][1:])} refer to each other; drop them"
        ) from None
    return sorted(tables, key=lambda table: order.index(table.name) if table.name in present else len(order))


async def _create_type(connection: Connection, type_: _Type) -> None:
    """Does nothing if it exists or cannot be made. A column that needs it then says so."""
    name = ".".join(_quoted(part) for part in (type_.schema, type_.name) if part)
    with suppress(*_MISFIT):
        async with connection.transaction():
            base = type_.base and await _type_name(connection, type_.base)
            labels = [await named_queries().literal(connection, text=label) for label in type_.labels]
            fields = [f"{_quoted(field)} {await _type_name(connection, of)}" for field, of in type_.fields]
            definitions = {
                "enum": f"TYPE {name} AS ENUM ({', '.join(labels)})",
                "domain": f"DOMAIN {name} AS {base}",
                "range": f"TYPE {name} AS RANGE (subtype = {base})",
                "composite": f"TYPE {name} AS ({', '.join(fields)})",
            }
            if type_.schema:
                await connection.execute(f"CREATE SCHEMA IF NOT EXISTS {_quoted(type_.schema)}")
            await connection.execute(f"CREATE {definitions[type_.kind]}")


async def _type_name(connection: Connection, name: str) -> str:
    # The line break ends a comment, which Postgres allows in a type's name.
    return f"{await named_queries().type_name(connection, name=name)}\n"


async def _load(connection: Connection, table: _Table, present: Any, file: IO[bytes]) -> int:
    """Makes the table or the columns that a user had added, as text if need be: the opt-outs must load."""
    name = _quoted(table.name)
    if present is None:
        await connection.execute(f"CREATE TABLE {name} ()")
    has, generated = (dict(present["columns"]), present["generated"]) if present else ({}, [])
    added = [column for column in table.columns if column not in has]
    for column in added:
        await _add_column(connection, table, column)
    try:
        async with connection.transaction():
            return await _copy_in(connection, table, generated, file)
    except _MISFIT as error:
        if not added:
            raise
        log.warning("your columns of %s come back as text: %s", name, printable(error.message))
    for column in added:
        await connection.execute(f"ALTER TABLE {name} ALTER {_quoted(column)} TYPE text")
    file.seek(0)
    return await _copy_in(connection, table, generated, file)


async def _add_column(connection: Connection, table: _Table, column: str) -> None:
    add, type_ = f"ALTER TABLE {_quoted(table.name)} ADD {_quoted(column)}", table.columns[column]
    try:
        async with connection.transaction():
            await connection.execute(f"{add} {await _type_name(connection, type_)}")
    except _MISFIT:
        substitute = "text[]" if type_.endswith("[]") else "text"
        lack = f"{table.name}.{column} comes back as {substitute}: this database has no type {type_}"
        log.warning("%s", printable(lack))
        await connection.execute(f"{add} {substitute}")


async def _copy_in(connection: Connection, table: _Table, generated: list[str], file: IO[bytes]) -> int:
    kept = [column not in generated for column in table.columns]  # Postgres computes the others again
    columns = list(compress(table.columns, kept))
    status = await connection.copy_to_table(table.name, columns=columns, source=_blocks(file, kept))
    serial = [row async for row in named_queries().serial_columns(connection, table_name=table.name)]
    for column, sequence in serial:
        last = f"SELECT setval($1::text, max({_quoted(column)})) FROM {_quoted(table.name)}"
        await connection.execute(last, sequence)
    return int(status.split()[-1])


async def _blocks(file: IO[bytes], kept: list[bool]) -> AsyncIterator[bytes]:
    while block := file.read(1 << 18):
        if not all(kept):  # within a value, COPY spells out tabs and line ends
            rows = (block + file.readline()).split(b"\n")[:-1]
            block = b"".join(b"\t".join(compress(row.split(b"\t"), kept)) + b"\n" for row in rows)
        yield block


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
