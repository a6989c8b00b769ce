"""Connecting and migrating."""

import asyncio

import pytest

from blocklists.errors import DoqscanError
from doqscan.inventory.database import open_inventory
from doqscan.inventory.errors import InventoryError
from doqscan.inventory.migrations import known_migrations
from doqscan.location import Location
from tests.inventories import record, rows, scan
from tests.postgres import BundledPostgres, query


async def versions(url, home):
    async with open_inventory(Location(url, home)) as inventory:
        return await inventory.pool.fetchval(
            "SELECT array_agg(version ORDER BY version) FROM schema_migrations"
        )


async def test_programs_that_start_at_once_migrate_once(postgres, home):
    url = postgres.new_database(migrated=False)
    assert await asyncio.gather(*(versions(url, home) for _ in range(4))) == [list(known_migrations())] * 4


async def test_a_newer_schema_is_refused(database_url, home):
    query(database_url, "INSERT INTO schema_migrations VALUES (9999, 'future')")
    with pytest.raises(InventoryError, match=r"9999.*newer.*upgrade"):
        await versions(database_url, home)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hunter2@127.0.0.1:1/db",
        "postgresql://me@127.0.0.1:1/db?password=hunter2",
        "postgresql://me:hunter2@127.0.0.1:port/db",
        "postgresql://me:hunter2@127.0.0.1:99999/db",
        "postgresql://me:x@hunter2@127.0.0.1:1/db",
        "postgresql://me:hunter2/x@127.0.0.1:1/db",
        "postgresql://me:hunter2?x@127.0.0.1:1/db",
        "postgresql://me:hunter2#x@127.0.0.1:1/db",
        "postgresql://me:[hunter2@127.0.0.1:1/db",
        "postgresql://me:x hunter2@127.0.0.1:1/db",
        "postgresql://me@127.0.0.1:1/db?password=x hunter2",
        "mysql://me:hunter2@127.0.0.1:1/db",
        "me:hunter2@127.0.0.1:1/db",
        "host=127.0.0.1 password=hunter2",
    ],
)
async def test_no_error_shows_the_password(url, home):
    with pytest.raises(DoqscanError, match=r"cannot reach|not valid") as caught:
        await versions(url, home)
    assert "hunter2" not in str(caught.value)


@pytest.mark.long
def test_a_wrong_password_fails_and_the_right_one_is_never_printed(doqscan):
    with BundledPostgres("127.0.0.1", 25432, password="hunter2") as server:
        assert "version" in doqscan("db", "migrate", "--db", server.url).stderr
        assert doqscan("db", "url", "--db", server.url).stdout == server.url.replace(":hunter2", "") + "\n"
        error = doqscan("trends", "--db", server.url.replace("hunter2", "hunter3"), status=1).stderr
    assert "authentication failed" in error and "hunter" not in error


async def test_a_database_must_be_able_to_hold_any_text(postgres, home):
    for encoding in ("sql_ascii", "latin1"):
        query(postgres.url, f"CREATE DATABASE {encoding} ENCODING {encoding} TEMPLATE template0")
    async with open_inventory(Location(postgres.url.replace("@/postgres", "@/sql_ascii"), home)) as inventory:
        await scan(inventory, 0, [record(1, certificate={"issuer": "CN=Ü 証明"})])
        assert await rows(inventory, "SELECT issuer FROM resolver_details") == [("CN=Ü 証明",)]
    with pytest.raises(InventoryError, match="LATIN1"):
        await versions(postgres.url.replace("@/postgres", "@/latin1"), home)
