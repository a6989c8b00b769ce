"""Connects to the inventory: a pool of connections to a migrated Postgres, and the named queries."""

from __future__ import annotations

import asyncio
import io
import json
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import aiosql
import asyncpg

from blocklists.errors import InputError
from doqscan.inventory.driver import DATABASE_ERRORS, DRIVER_ERRORS
from doqscan.inventory.errors import InventoryError
from doqscan.inventory.migrations import SQL_FOLDER, migrate
from doqscan.inventory.server.embedded import EmbeddedServer
from doqscan.inventory.urls import BAD_URL, Dial, read_url, without_password
from doqscan.location import Location, redact

CLOSE_SECONDS = 2
_SESSION = {"application_name": "doqscan", "timezone": "UTC"}
# Compiling a query takes Postgres longer than running any of ours. PgBouncer refuses this at start-up.
_NO_JIT = "SET jit = off;"
_SHARED_SESSIONS = (
    "this database URL leads to a pooler that shares sessions between its clients, and doqscan holds "
    "its shards by session locks; connect to Postgres itself, or set pool_mode = session"
)
_session_poolers: set[str] = set()  # the URLs that have passed that test


class _Connection(asyncpg.Connection):
    __slots__ = ()

    def get_reset_query(self) -> str:
        return f"{super().get_reset_query()}\n{_NO_JIT}"


@dataclass(frozen=True, repr=False)
class Inventory:
    """An open inventory. It belongs to the event loop that opened it; other loops open their own."""

    location: Location
    url: str
    pool: asyncpg.Pool[asyncpg.Record]
    queries: Any
    _server: EmbeddedServer | None

    @property
    def spool_dir(self) -> Path:
        """Where results wait that the database could not take."""
        return self.location.home / "spool"

    async def connect(self) -> asyncpg.Connection[asyncpg.Record]:
        """A connection outside the pool, for the caller to close."""
        return await _connect(self.url, self._server)

    async def fetch(self, query: str, **parameters: Any) -> list[asyncpg.Record]:
        """All the rows of a named query."""
        return [row async for row in getattr(self.queries, query)(self.pool, **parameters)]


@asynccontextmanager
async def connect_inventory(
    location: Location, create: bool = True, *, migrated: bool = True
) -> AsyncIterator[Inventory]:
    """Connects, starting the embedded server if need be. json and jsonb values are Python values.

    A database error that leaves the block becomes an InventoryError. With `migrated=False` the schema is
    left as it is found.
    """
    if not create and not location.exists():
        raise InventoryError(f"there is no inventory in {location.home}; `doqscan run` creates one")
    server = None if location.url else EmbeddedServer(location)
    url = server.url if server else str(location.url)

    async def connect(*_: Any, **__: Any) -> asyncpg.Connection[asyncpg.Record]:
        return await _connect(url, server)

    pool = await asyncpg.create_pool(min_size=0, max_size=4, connect=connect)
    try:
        async with pool.acquire() as connection:
            if migrated:
                await migrate(connection)
        yield Inventory(location, url, pool, named_queries(), server)
    except (*DRIVER_ERRORS, ConnectionResetError) as error:
        raise InventoryError(f"the inventory failed: {explain(error, url)}") from error
    finally:
        try:
            with suppress(*DATABASE_ERRORS):
                async with asyncio.timeout(CLOSE_SECONDS):
                    await pool.close()
        finally:
            pool.terminate()
            if server:
                await asyncio.to_thread(server.leave)


def explain(error: BaseException, url: str) -> str:
    """One line on an error of the database at `url`, without its password."""
    text = str(error).partition("\n")[0] or ("no answer in time" if isinstance(error, TimeoutError) else "")
    return redact(text.replace(url, "the database") or type(error).__name__)


async def _open(url: str, dial: Dial, embedded: bool = False) -> asyncpg.Connection[asyncpg.Record]:
    try:
        connection: asyncpg.Connection[asyncpg.Record] = await asyncpg.connect(
            dial.dsn,
            timeout=dial.timeout,
            server_settings=_SESSION,
            ssl=False if embedded else None,
            connection_class=_Connection,
        )
    except ssl.SSLCertVerificationError as error:
        cause = f"its certificate fails the check: {error.verify_message}"
    except ssl.SSLError as error:
        cause = (
            f"TLS failed, or a file of sslrootcert, sslcert or sslkey is unusable: {error.reason or error}"
        )
    except (ValueError, OverflowError, IndexError):
        raise InputError(BAD_URL) from None  # the parser's own message may quote any part of the URL
    except (*DRIVER_ERRORS, OSError) as error:
        cause = explain(error, url)
    else:
        return connection
    raise InventoryError(f"cannot reach the inventory at {without_password(url)}: {cause}")


async def _prepare_session(connection: asyncpg.Connection[asyncpg.Record], url: str, dial: Dial) -> None:
    stream = connection._transport.get_extra_info("socket")  # type: ignore[attr-defined]
    if stream.family != socket.AF_UNIX:
        stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, dial.keepalive)
        for option, value in dial.tcp.items():
            stream.setsockopt(socket.IPPROTO_TCP, option, value)
    # A pooler makes up the process id that it gives its client.
    direct = await connection.execute(
        f"{_NO_JIT} SELECT WHERE pg_backend_pid() = {connection.get_server_pid()}"
    )
    if direct == "SELECT 1" or url in _session_poolers:
        return
    other = await _open(url, dial)
    try:
        ours, theirs = zip(
            *[(await _backend(connection), await _backend(other)) for _ in range(3)], strict=True
        )
    finally:
        await other.close(timeout=CLOSE_SECONDS)
    if len(set(ours)) > 1 or len(set(theirs)) > 1 or ours == theirs:
        raise InputError(_SHARED_SESSIONS)
    _session_poolers.add(url)


async def _backend(connection: asyncpg.Connection[asyncpg.Record]) -> bytes:
    """By COPY, since a prepared statement is the first thing that such a pooler breaks."""
    await connection.copy_from_query("SELECT pg_backend_pid()", output=(pid := io.BytesIO()))
    return pid.getvalue()


async def _connect(url: str, server: EmbeddedServer | None) -> asyncpg.Connection[asyncpg.Record]:
    if server:
        await asyncio.to_thread(server.join)
    dial = read_url(url)
    connection = await _open(url, dial, embedded=server is not None)
    try:
        await _prepare_session(connection, url, dial)
    except BaseException:
        connection.terminate()
        raise
    await connection.set_type_codec("json", schema="pg_catalog", encoder=_to_json, decoder=json.loads)
    await connection.set_type_codec(
        "jsonb",
        schema="pg_catalog",
        format="binary",  # as COPY needs: a version byte, then the text
        encoder=lambda value: b"\x01" + _to_json(value).encode(),
        decoder=lambda data: json.loads(data[1:]),
    )
    return connection


def _to_json(value: Any) -> str:
    # A database in SQL_ASCII, as Debian makes one without a locale, takes UTF-8 but not its escapes.
    return json.dumps(value, ensure_ascii=False)


@cache
def named_queries() -> Any:
    return aiosql.from_path(SQL_FOLDER / "queries", "asyncpg", encoding="utf-8", mandatory_parameters=False)
