"""What version 0.1.0 stored opens whole, and its unfinished work goes on. Its folder says what is in it."""

import csv
import gzip
import json
import shutil
from pathlib import Path

import asyncpg
import pytest

from doqscan.inventory.backup import back_up, restore
from doqscan.inventory.database import open_inventory
from doqscan.lab.hosts import GEO_FILE
from doqscan.location import Location
from tests.inventories import rows
from tests.lab import CA_FILE, Host, serving
from tests.postgres import query, wait_for
from tests.wire import watching_loopback

RELEASED = Path(__file__).with_name("0.1.0")
ITS_FOLDER = "/srv/doqscan"
# Counts that are kept for speed, and made again whenever their rules change.
DERIVED = ("saved_counts", "counted_weeks", "schema_migrations")
COLUMNS = """
SELECT table_name::text AS name, table_type = 'VIEW' AS is_view,
       array_agg(column_name::text ORDER BY ordinal_position) AS columns
FROM information_schema.columns JOIN information_schema.tables USING (table_schema, table_name)
WHERE table_schema = 'public' AND is_generated = 'NEVER' GROUP BY table_name, table_type
"""
FACTS = {
    "SELECT week::text, responders, doq, dot, dox, complete FROM adoption_weekly ORDER BY 1": [
        ("2025-12-29", None, 2, None, None, True),
        ("2026-01-05", 6, 5, 2, 2, True),
        ("2026-01-12", 4, 4, 2, 2, True),
        ("2026-01-19", 3, 3, 0, 0, False),
    ],
    "SELECT appeared, stayed, gone, not_rescanned, opted_out FROM churn_weekly ORDER BY week": [
        (2, 0, 0, 0, 0),
        (4, 1, 1, 0, 0),
        (1, 3, 1, 1, 1),
        (2, 1, 0, 3, 0),
    ],
    # That version also counted .5 for DDR.
    "SELECT zero_rtt, trusted, ddr FROM features_weekly ORDER BY week": [
        (None, None, None),
        (1, 5, 1),
        (1, 4, 1),
        (0, 3, None),
    ],
    "SELECT id, state, addresses::bigint FROM scan_overview ORDER BY id": [
        (1, "finished", 2**32),
        (2, "finished", 255),
        (3, "finished", 243),
        (4, "interrupted", 243),
    ],
    "SELECT host(first_ip), host(last_ip), note, contact FROM active_optouts ORDER BY id": [
        ("127.53.0.3", "127.53.0.3", "ticket 17", "noc@example.org"),
        ("127.53.0.200", "127.53.0.210", None, None),
    ],
    "SELECT host(ip), port, alpn, country FROM sightings WHERE week = '2026-01-12' ORDER BY ip": [
        ("127.53.0.1", 853, "doq", "DE"),
        ("127.53.0.2", 853, "doq", "DE"),
        ("127.53.0.5", 853, "doq", "DE"),
        ("127.53.0.7", 784, "doq-i02", "DE"),
    ],
    "SELECT target_set, addresses, last_round, samples, failed FROM campaign_overview": [
        ("spring", 2, 2, 8, 0)
    ],
    "SELECT notes::text FROM notes ORDER BY ip": [
        ('(127.53.0.1,DE,101,"{""ab "",cde}",first,0.50,keep)',),
        ('(127.53.0.2,"F ",010,,,12.25,drop)',),
    ],
}
# .3 and .205 have opted out, and .99 is on the blocklist.
LISTENING = [Host(f"127.53.0.{n}") for n in (1, 2, 3, 40, 80, 99, 120, 160, 205, 240)]
FOUND = [f"127.53.0.{n}" for n in (1, 2, 40, 80, 120, 160, 240)]


@pytest.fixture
def folder(tmp_path):
    """Takes the place of the folder in which the files were written."""
    for source in (*RELEASED.iterdir(), CA_FILE, GEO_FILE):
        shutil.copy(source, tmp_path)
    checkpoint = tmp_path / "scan.checkpoint"
    checkpoint.write_text(checkpoint.read_text().replace(ITS_FOLDER, str(tmp_path)))
    return tmp_path


@pytest.fixture
def released(postgres, folder):
    """The URL of the inventory, as that version left it."""
    url = postgres.new_database(migrated=False)
    dump = gzip.decompress((folder / "inventory.sql.gz").read_bytes()).decode()

    async def load():
        connection = await asyncpg.connect(url)
        await connection.execute(dump.replace(ITS_FOLDER, str(folder)))
        await connection.close()

    wait_for(load())
    yield url
    postgres.drop_database(url)


def stored_values(url, relations, folder):
    def values(name, columns):
        found = query(url, f"SELECT row({', '.join(f'{name}.{c}' for c in columns)})::text FROM {name}")
        return sorted(row["row"].replace(str(folder), ITS_FOLDER) for row in found)

    tables = (each for each in relations if not each["is_view"] and each["name"] not in DERIVED)
    return {table["name"]: values(table["name"], table["columns"]) for table in tables}


@pytest.mark.parametrize("source", ["inventory", "backup"])
async def test_every_row_view_and_count_is_still_there(postgres, released, folder, source):
    relations = query(released, COLUMNS)
    before = stored_values(released, relations, folder)
    assert (len(before), len(before["verifications"]), len(before["samples"])) == (22, 16, 8)
    location = Location(released, folder)
    if source == "backup":
        location = Location(postgres.new_database(migrated=False), folder)
        assert await restore(location, folder / "backup.zip") == 177
    async with open_inventory(location) as inventory:
        assert {sql: await rows(inventory, sql) for sql in FACTS} == FACTS
    assert stored_values(location.url, relations, folder) == before
    now = {each["name"]: each["columns"] for each in query(location.url, COLUMNS)}
    views = {each["name"]: each["columns"] for each in relations if each["is_view"]}
    assert {name: now.get(name, [])[: len(columns)] for name, columns in views.items()} == views


async def test_the_upgraded_inventory_goes_through_a_backup_of_today(postgres, released, folder):
    async with open_inventory(Location(released, folder)) as inventory:
        await back_up(inventory, folder / "today.zip")
    copy = postgres.new_database(migrated=False)
    await restore(Location(copy, folder), folder / "today.zip")
    relations = query(released, COLUMNS)
    assert stored_values(copy, relations, folder) == stored_values(released, relations, folder)


def test_the_unfinished_run_and_scan_go_on_with_their_exclusions(sealed, released, folder, doqscan):
    with serving(LISTENING), watching_loopback() as wire:
        doqscan("run", "--resume", "4", "-r", "0", "--db", released)
        doqscan("scan", "--resume", "scan.checkpoint", "-r", "0", "--db", released)
    assert [wire.times_to(f"127.53.0.{n}") for n in (3, 99, 205)] == [[], [], []]
    verified = query(released, "SELECT host(ip) FROM verifications WHERE scan_id = 4 AND trusted ORDER BY ip")
    assert [row["host"] for row in verified] == FOUND
    outcome = "SELECT state, doq FROM scan_overview JOIN adoption_weekly USING (week) WHERE id = 4"
    assert query(released, outcome) == [{"state": "finished", "doq": 7}]
    written = (folder / "found.csv").read_text()
    assert written.startswith((RELEASED / "found.csv").read_text())
    assert sorted(csv.reader(written.splitlines()[1:])) == sorted(
        [ip, "853", "initial", "initial", "v1"] for ip in FOUND
    )


def test_the_configuration_and_the_saved_targets_mean_the_same(released, folder, doqscan):
    (plan,) = json.loads(doqscan("weekly", "--config", "doqscan.toml", "--dry-run", "--format=json").stdout)
    expected = {
        "stage": "sweep",
        "addresses": 255,
        "excluded": 1,
        "probes": 765,
        "bytes": 968490,
        "rate": 25000,
    }
    assert {key: plan[key] for key in expected} == expected
    saved = doqscan("targets", "--saved", "spring", "--format", "list", "--db", released)
    assert saved.stdout.split() == ["127.53.0.1", "127.53.0.2"]
