"""Copies every table to one file and back, between any two supported versions of Postgres.

The file is a zip archive of a manifest and of each table in COPY's text format. The schema comes from
the migrations, so unlike pg_dump's output it also loads into an older server.
"""

import json
import os
import zipfile
import zlib
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from graphlib import TopologicalSorter
from pathlib import Path
from typing import IO, Any

from blocklists.errors import InputError
from doqscan.files import replacing
from doqscan.inventory.connection import Connection, Inventory, InventoryError, named_queries
from doqscan.inventory.database import open_inventory
from doqscan.inventory.migrations import applied_migrations, known_migrations, migrate
from doqscan.inventory.writing.counts import save_counts
from doqscan.location import Location

_FORMAT = "doqscan backup 1"
_MANIFEST = "manifest.json"
_PORTABLE = "SET LOCAL datestyle = ISO; SET LOCAL intervalstyle = postgres; SET LOCAL extra_float_digits = 1"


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
        manifest = {"format": _FORMAT, "schema": version, "tables": [vars(table) for table in tables]}
        with replacing(path, binary=True) as file:
            if os.path.isfile(file.name):
                os.fchmod(file.fileno(), 0o600)  # it holds the contact details of opt-outs
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest, indent=1))
                return sum([await _copy_out(connection, table, archive) for table in tables])


async def restore(location: Location, path: Path) -> int:
    """Loads a backup into an inventory that is new or empty, all or nothing. Returns the number of rows."""
    with _reading(path):
        archive = zipfile.ZipFile(path)
    with archive:
        with _reading(path):
            version, tables = _read_manifest(path, archive)
        async with open_inventory(location, migrated=False) as inventory:
            async with inventory.pool.acquire() as connection, connection.transaction():
                await connection.execute(_PORTABLE)
                await _make_room(connection, version)
                rows = sum([await _copy_in(connection, table, path, archive) for table in tables])
                await migrate(connection)
            await save_counts(inventory)
    return rows


async def _stored_tables(connection: Connection) -> dict[str, Any]:
    """By name, each after the tables that it refers to."""
    rows = {row["name"]: row async for row in named_queries().stored_tables(connection)}
    order = TopologicalSorter({name: row["parents"] for name, row in rows.items()}).static_order()
    return {name: rows[name] for name in order if name in rows}


async def _copy_out(connection: Connection, table: _Table, archive: zipfile.ZipFile) -> int:
    with archive.open(table.member, "w", force_zip64=True) as member:

        async def write(data: bytes) -> None:
            member.write(data)

        status = await connection.copy_from_table(table.name, columns=list(table.columns), output=write)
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


def _read_manifest(path: Path, archive: zipfile.ZipFile) -> tuple[int, list[_Table]]:
    manifest = json.loads(archive.read(_MANIFEST))
    if manifest["format"] != _FORMAT or manifest["schema"] > max(known_migrations()):
        raise InputError(f"{path}: this backup is from a newer doqscan; upgrade first")
    if archive.testzip():
        raise zipfile.BadZipFile
    return manifest["schema"], [_Table(**table) for table in manifest["tables"]]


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


async def _copy_in(connection: Connection, table: _Table, path: Path, archive: zipfile.ZipFile) -> int:
    queries, name = named_queries(), _quoted(table.name)
    if table.name not in await _stored_tables(connection):  # a user's own table
        types = [await queries.type_name(connection, name=type_) for type_ in table.columns.values()]
        columns = (f"{_quoted(column)} {type_}" for column, type_ in zip(table.columns, types, strict=True))
        await connection.execute(f"CREATE TABLE {name} ({', '.join(columns)})")
    with _reading(path):
        member = archive.open(table.member)
    with member:
        status = await connection.copy_to_table(
            table.name, columns=list(table.columns), source=_blocks(member)
        )
    for column, sequence in [row async for row in queries.serial_columns(connection, table_name=table.name)]:
        await connection.execute(f"SELECT setval($1::text, max({_quoted(column)})) FROM {name}", sequence)
    return int(status.split()[-1])


async def _blocks(file: IO[bytes]) -> AsyncIterator[bytes]:
    while block := file.read(1 << 18):
        yield block


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
