"""Connects to the inventory: a pool of connections to a migrated Postgres, and the named queries."""

from __future__ import annotations

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

import aiosql
import asyncpg

from blocklists.errors import InputError
from doqscan.inventory.driver import DATABASE_ERRORS, DRIVER_ERRORS, Connection
from doqscan.inventory.errors import InventoryError
from doqscan.inventory.migrations import SQL_FOLDER, migrate
from doqscan.inventory.server.embedded import EmbeddedServer
from doqscan.location import Location, redact

__all__ = [
    "DATABASE_ERRORS",
    "Connection",
    "Inventory",
    "InventoryError",
    "connect_inventory",
    "explain",
    "named_queries",
    "without_password",
]

CONNECT_SECONDS = 10
CLOSE_SECONDS = 2
# Compiling a query takes Postgres longer than running any of ours.
_SESSION = {"application_name": "doqscan", "timezone": "UTC", "jit": "off"}
_BAD_URL = (
    "the database URL is not valid; write it as postgresql://USER:PASSWORD@HOST:PORT/NAME, "
    "with any of @ : / ? # % & in the password percent-encoded"
)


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
                await asyncio.wait_for(pool.close(), CLOSE_SECONDS)
        finally:
            pool.terminate()
            if server:
                await asyncio.to_thread(server.leave)


def explain(error: BaseException, url: str) -> str:
    """One line on an error of the database at `url`, without its password."""
    text = str(error).partition("\n")[0] or ("no answer in time" if isinstance(error, TimeoutError) else "")
    return redact(text.replace(url, "the database") or type(error).__name__)


def without_password(url: str) -> str:
    """The URL with its passwords left out and not masked, so that psql would ask for them."""
    try:
        parts = _split(url)
    except ValueError:
        raise InputError(_BAD_URL) from None
    user, at, host = parts.netloc.rpartition("@")
    options = "&".join(
        each for each in parts.query.split("&") if "password" not in unquote(each).partition("=")[0].lower()
    )
    return f"{parts.scheme}://{user.partition(':')[0]}{at}{host}{parts.path}?{options}".removesuffix("?")


async def _connect(url: str, server: EmbeddedServer | None) -> asyncpg.Connection[asyncpg.Record]:
    if server:
        await asyncio.to_thread(server.join)
    try:
        _split(url)
        connection = await asyncpg.connect(
            url, timeout=CONNECT_SECONDS, server_settings=_SESSION, ssl=False if server else None
        )
    except (ValueError, OverflowError, IndexError):
        # The parser's own message may quote any part of the URL.
        raise InputError(_BAD_URL) from None
    except (*DRIVER_ERRORS, OSError) as error:
        raise InventoryError(
            f"cannot reach the inventory at {without_password(url)}: {explain(error, url)}"
        ) from None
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


def _split(url: str) -> SplitResult:
    """Refuses a URL in which a piece of the password would be taken for a host or a database."""
    parts = urlsplit(url)
    stray_at = "@" in parts.path + parts.fragment or (
        "@" in parts.query and ":" in parts.netloc and not parts.path
    )
    if parts.scheme not in ("postgres", "postgresql") or parts.netloc.count("@") > 1 or stray_at:
        raise ValueError
    return parts


@cache
def named_queries() -> Any:
    return aiosql.from_path(SQL_FOLDER / "queries", "asyncpg", encoding="utf-8", mandatory_parameters=False)
