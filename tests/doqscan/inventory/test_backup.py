"""Backups, and moving an embedded inventory to a server."""

import json
import zipfile

import pytest

from blocklists.errors import InputError
from doqscan.inventory import migrations
from doqscan.inventory.backup import back_up, restore
from doqscan.inventory.database import open_inventory
from doqscan.inventory.errors import InventoryError
from doqscan.inventory.reading.targets import Criteria, pick_targets, save_target_set
from doqscan.location import Location
from tests.inventories import opt_out, record, rows, scan

OWN_TABLE = """
CREATE TABLE "odd ""name" (at timestamptz, share float8, note text);
INSERT INTO "odd ""name" VALUES (now(), 1 / 3.0, E'tab\\t\\\\.\\n');
"""
OWN_TYPES = """
CREATE SCHEMA "other; schema";
CREATE TYPE "other; schema".grade AS ENUM ('a');
CREATE TYPE "Mood" AS ENUM ('it''s \\ fine', 'bad');
ALTER TYPE "Mood" ADD VALUE 'first' BEFORE 'bad';
CREATE DOMAIN code AS char(2) CHECK (VALUE ~ '^[A-Z]+$');
CREATE DOMAIN codes AS code[];
CREATE TYPE place AS (country code, mood "Mood", size numeric(4, 1));
CREATE TYPE textrange AS RANGE (subtype = text);
CREATE TABLE z_first (n int);
"""
COLUMNS = {
    "character(2)": "D",
    "character(1)": "x",
    "bpchar": "any length ",
    '"char"': "c",
    "character varying(5)": "short",
    "numeric(6,2)": "1234.5",
    "bit(3)": "101",
    '"bit"': "10101",
    "bit varying(7)": "1011",
    "character(2)[]": "{DE,NULL}",
    "bit(2)[]": "{{10},{01}}",
    "timestamp(0) without time zone": "2026-01-05 01:02:03",
    "time(2) with time zone": "01:02:03.45+02",
    "interval day to minute": "-1 day 02:03",
    "bytea": "\\x000a09",
    "money": "12.34",
    "json": '{"b": 1,  "a": "\\t"}',
    "iprange": "[127.0.0.1,127.0.0.9]",
    '"Mood"': "bad",
    '"Mood"[]': "{bad}",
    '"other; schema".grade': "a",
    "code": "DE",
    "codes": "{DE,FR}",
    "place": "(DE,bad,1.5)",
    "textrange": "[a,b)",
    "textmultirange": "{[a,b)}",
    "z_first": "(1)",
}
OWN_SHAPES = """
CREATE TABLE no_columns (); INSERT INTO no_columns DEFAULT VALUES;
CREATE TABLE "Sums; --" (
    "a b" int, gone int, "select" numeric(5, 1) GENERATED ALWAYS AS ("a b" / 2.0) STORED
);
ALTER TABLE "Sums; --" DROP gone; INSERT INTO "Sums; --" VALUES (3);
CREATE TABLE hen (id serial PRIMARY KEY, egg int);
CREATE TABLE egg (id int PRIMARY KEY, hen int REFERENCES hen);
ALTER TABLE hen ADD FOREIGN KEY (egg) REFERENCES egg;
INSERT INTO hen DEFAULT VALUES; INSERT INTO egg VALUES (7, 1);
CREATE TABLE parted (n int) PARTITION BY LIST (n); CREATE TABLE part PARTITION OF parted DEFAULT;
INSERT INTO parted VALUES (1), (2);
CREATE TABLE base (n int); CREATE TABLE heir () INHERITS (base); INSERT INTO heir VALUES (5);
ALTER TABLE optouts ADD ticket char(4) DEFAULT 'T-17';
"""


async def column_types(inventory, table):
    types = "SELECT format_type(atttypid, atttypmod) FROM pg_attribute WHERE attnum > 0 AND NOT attisdropped"
    found = await inventory.pool.fetch(f"{types} AND attrelid = $1::text::regclass ORDER BY attnum", table)
    return [name for (name,) in found]


@pytest.fixture
def elsewhere(postgres, tmp_path):
    return Location(postgres.new_database(migrated=False), tmp_path)


async def contents(inventory):
    names = await rows(inventory, "SELECT quote_ident(tablename) FROM pg_tables WHERE schemaname = 'public'")
    names = {name for (name,) in names} - {"schema_migrations"} | {"adoption_weekly", "churn_weekly"}
    return {name: await rows(inventory, f"SELECT t::text FROM {name} AS t ORDER BY 1") for name in names}


@pytest.mark.long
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


async def test_every_column_keeps_its_exact_type(inventory, elsewhere, tmp_path, caplog):
    await inventory.pool.execute(OWN_TYPES)
    columns = ", ".join(f"c{number} {name}" for number, name in enumerate(COLUMNS))
    values = ", ".join(f"$${value}$$" for value in COLUMNS.values())
    await inventory.pool.execute(f"CREATE TABLE mine ({columns}); INSERT INTO mine VALUES ({values})")
    await back_up(inventory, tmp_path / "backup")
    assert await restore(elsewhere, tmp_path / "backup") == 1
    async with open_inventory(elsewhere) as restored:
        assert await column_types(restored, "mine") == list(COLUMNS)
        assert await contents(restored) == await contents(inventory)
        labels = await rows(
            restored, 'SELECT enum_range(NULL::"Mood")::text[], $$(DE,bad,1.55)$$::place::text'
        )
        assert labels == [(["it's \\ fine", "first", "bad"], "(DE,bad,1.6)")]
    assert caplog.messages == []


async def test_tables_of_any_shape_keep_their_rows(inventory, elsewhere, tmp_path):
    await opt_out(inventory, 1)
    await inventory.pool.execute(OWN_SHAPES)
    await back_up(inventory, tmp_path / "backup")
    assert await restore(elsewhere, tmp_path / "backup") == 8
    async with open_inventory(elsewhere) as restored:
        assert await rows(restored, "SELECT count(*) FROM no_columns") == [(1,)]
        assert await rows(restored, 'SELECT "a b", "select"::text FROM "Sums; --"') == [(3, "1.5")]
        assert await rows(restored, "SELECT * FROM hen, egg, heir") == [(1, None, 7, 1, 5)]
        assert await rows(restored, "TABLE parted ORDER BY n") == [(1,), (2,)]
        assert await rows(restored, "SELECT ticket FROM optouts") == [("T-17",)]


async def test_generated_columns_are_computed_again_however_large_the_table(inventory, elsewhere, tmp_path):
    await scan(inventory, 0, [record(n, detail="\t\n" * 999) for n in range(1, 200)])
    await back_up(inventory, tmp_path / "backup")
    await restore(elsewhere, tmp_path / "backup")
    async with open_inventory(elsewhere) as restored:
        assert await contents(restored) == await contents(inventory)


@pytest.mark.long
@pytest.mark.parametrize(
    ("type_", "warning"),
    [
        ("citext", "mine.note comes back as text: this database has no type citext"),
        ("absent.type", "this database has no type absent.type"),
        ("int; DROP TABLE optouts", "this database has no type int; DROP"),
        ("regclass", 'your columns of "mine" come back as text: relation "hello" does not exist'),
    ],
)
async def test_what_does_not_fit_comes_back_as_text(inventory, elsewhere, tmp_path, caplog, type_, warning):
    await opt_out(inventory, 1)
    await inventory.pool.execute("CREATE TABLE mine AS SELECT 'hello' AS note")
    await back_up(inventory, tmp_path / "backup")
    with zipfile.ZipFile(tmp_path / "backup") as old, zipfile.ZipFile(tmp_path / "edited", "w") as new:
        manifest = json.loads(old.read("manifest.json"))
        manifest["tables"][-1]["columns"]["note"] = type_
        for name in old.namelist():
            new.writestr(name, json.dumps(manifest) if name == "manifest.json" else old.read(name))
    assert await restore(elsewhere, tmp_path / "edited") == 2
    assert [warning in message for message in caplog.messages] == [True]
    async with open_inventory(elsewhere) as restored:
        assert await contents(restored) == await contents(inventory)


async def test_every_table_of_the_schema_is_in_a_backup(inventory, tmp_path):
    await back_up(inventory, tmp_path / "backup")
    with zipfile.ZipFile(tmp_path / "backup") as archive:
        saved = {table["name"] for table in json.loads(archive.read("manifest.json"))["tables"]}
    everywhere = "SELECT tablename::text FROM pg_tables WHERE schemaname !~ '^pg_|^information_schema$'"
    assert saved | {"schema_migrations"} == {name for (name,) in await rows(inventory, everywhere)}
