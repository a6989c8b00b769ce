"""Backups, and moving an embedded inventory to a server."""

import pytest

from blocklists.errors import InputError
from doqscan.inventory import migrations
from doqscan.inventory.backup import back_up, restore
from doqscan.inventory.connection import InventoryError
from doqscan.inventory.database import open_inventory
from doqscan.inventory.reading.targets import Criteria, pick_targets, save_target_set
from doqscan.location import Location
from tests.inventories import opt_out, record, rows, scan

OWN_TABLE = """
CREATE TABLE "odd ""name" (at timestamptz, share float8, note text);
INSERT INTO "odd ""name" VALUES (now(), 1 / 3.0, E'tab\\t\\\\.\\n');
"""


async def contents(inventory):
    names = await rows(inventory, "SELECT quote_ident(tablename) FROM pg_tables WHERE schemaname = 'public'")
    names = {name for (name,) in names} - {"schema_migrations"} | {"adoption_weekly", "churn_weekly"}
    return {name: await rows(inventory, f"SELECT t::text FROM {name} AS t ORDER BY 1") for name in names}


async def test_an_embedded_inventory_moves_to_a_server_whole(postgres, home, doqscan):
    async with open_inventory(Location(None, home)) as embedded:
        await scan(embedded, 0, [1, 2, record(3, certificate={"names": ["a\\b\n\0"]})])
        await opt_out(embedded, 2)
        await scan(embedded, 1, [1], less=[2])
        await save_target_set(embedded, "set", await pick_targets(embedded, Criteria()), Criteria())
        await embedded.pool.execute(OWN_TABLE)
        doqscan("db", "backup", "inventory.zip")
        expected = await contents(embedded)
    url = postgres.new_database(migrated=False)
    doqscan("db", "restore", "inventory.zip", "--db", url)
    async with open_inventory(Location(url, home)) as moved:
        assert await contents(moved) == expected
        assert await scan(moved, 2, [1]) == 3


async def test_nothing_is_overwritten(inventory, tmp_path):
    path = tmp_path / "backup"
    await back_up(inventory, path)
    assert path.stat().st_mode & 0o077 == 0
    await opt_out(inventory, 1)
    with pytest.raises(InputError, match="--force"):
        await back_up(inventory, path)
    with pytest.raises(InventoryError, match="optouts has rows"):
        await restore(inventory.location, path)
    assert await back_up(inventory, path, overwrite=True) == 1


async def test_an_old_backup_is_migrated_and_a_newer_one_refused(inventory, postgres, tmp_path, monkeypatch):
    await scan(inventory, 0, [1])
    await back_up(inventory, tmp_path / "old")
    later = tmp_path / "9000_later.sql"
    later.write_text("CREATE TABLE later AS SELECT ip FROM resolvers")
    upgraded = migrations.known_migrations() | {9000: later}
    location = Location(postgres.new_database(migrated=False), tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(migrations, "known_migrations", lambda: upgraded)
        await restore(location, tmp_path / "old")
        async with open_inventory(location) as restored:
            assert await rows(restored, "SELECT count(*) FROM later") == [(1,)]
            await back_up(restored, tmp_path / "new")
    with pytest.raises(InputError, match="newer doqscan"):
        await restore(Location(None, tmp_path / "unused"), tmp_path / "new")


async def test_a_damaged_backup_creates_nothing(inventory, tmp_path, home):
    await scan(inventory, 0, range(300))
    path = tmp_path / "backup"
    await back_up(inventory, path)
    whole = path.read_bytes()
    middle = len(whole) // 2
    for damaged in (b"", whole[:middle], whole[:middle] + bytes(200) + whole[middle + 200 :]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            await restore(Location(None, home), path)
    assert not home.exists()
