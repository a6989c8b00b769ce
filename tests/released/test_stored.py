"""What each release stored opens whole, and its unfinished scans go on."""

import csv
import json

import pytest

from doqscan.inventory.backup import back_up, restore
from doqscan.inventory.database import open_inventory
from doqscan.location import Location
from tests.inventories import rows
from tests.lab import Host, serving
from tests.postgres import query
from tests.released.releases import ITS_FOLDER
from tests.wire import watching_loopback

# Counts that are kept for speed, and made again whenever their rules change.
DERIVED = ("saved_counts", "saved_groups", "counted_weeks", "schema_migrations")
COLUMNS = """
SELECT table_name::text AS name, table_type = 'VIEW' AS is_view,
       array_agg(column_name::text ORDER BY ordinal_position) AS columns
FROM information_schema.columns JOIN information_schema.tables USING (table_schema, table_name)
WHERE table_schema = 'public' AND is_generated = 'NEVER'
  AND table_name NOT LIKE 'pgqueuer%' -- no backup holds the queue; test_campaigns.py runs its jobs
GROUP BY table_name, table_type
"""
# .3 and .205 have opted out, and .99 is on the blocklist.
LISTENING = [Host(f"127.53.0.{n}") for n in (1, 2, 3, 40, 80, 99, 120, 160, 205, 240)]
FOUND = [f"127.53.0.{n}" for n in (1, 2, 40, 80, 120, 160, 240)]


def stored_values(url, relations, folder):
    def values(name, columns):
        found = query(url, f"SELECT row({', '.join(f'{name}.{c}' for c in columns)})::text FROM {name}")
        return sorted(row["row"].replace(str(folder), ITS_FOLDER) for row in found)

    tables = (each for each in relations if not each["is_view"] and each["name"] not in DERIVED)
    return {table["name"]: values(table["name"], table["columns"]) for table in tables}


@pytest.mark.parametrize("source", ["inventory", "backup"])
async def test_every_row_view_and_count_is_still_there(postgres, release, released, folder, source):
    relations = query(released, COLUMNS)
    before = stored_values(released, relations, folder)
    assert (len(before), len(before["verifications"]), len(before["samples"])) == (
        release.tables,
        release.verifications,
        release.samples,
    )
    location = Location(released, folder)
    if source == "backup":
        location = Location(postgres.new_database(migrated=False), folder)
        assert await restore(location, folder / "backup.zip") == release.backup_rows
    async with open_inventory(location) as inventory:
        assert {sql: await rows(inventory, sql) for sql in release.facts} == release.facts
    assert stored_values(location.url, relations, folder) == before
    now = {each["name"]: each["columns"] for each in query(location.url, COLUMNS)}
    views = {each["name"]: each["columns"] for each in relations if each["is_view"]}
    assert {name: now.get(name, [])[: len(columns)] for name, columns in views.items()} == views


@pytest.mark.long
async def test_the_upgraded_inventory_goes_through_a_backup_of_today(postgres, released, folder):
    async with open_inventory(Location(released, folder)) as inventory:
        await back_up(inventory, folder / "today.zip")
    copy = postgres.new_database(migrated=False)
    await restore(Location(copy, folder), folder / "today.zip")
    relations = query(released, COLUMNS)
    assert stored_values(copy, relations, folder) == stored_values(released, relations, folder)


@pytest.mark.long
def test_the_unfinished_run_and_scan_go_on_with_their_exclusions(sealed, release, released, folder, doqscan):
    with serving(LISTENING), watching_loopback() as wire:
        doqscan("run", "--resume", release.interrupted_scan, "-r", "0", "--db", released)
        doqscan("scan", "--resume", "scan.checkpoint", "-r", "0", "--db", released)
    assert [wire.times_to(f"127.53.0.{n}") for n in (3, 99, 205)] == [[], [], []]
    verified = query(
        released,
        "SELECT host(ip) FROM verifications WHERE scan_id = $1 AND trusted ORDER BY ip",
        release.interrupted_scan,
    )
    assert [row["host"] for row in verified] == FOUND
    outcome = "SELECT state, doq FROM scan_overview JOIN adoption_weekly USING (week) WHERE id = $1"
    assert query(released, outcome, release.interrupted_scan) == [{"state": "finished", "doq": 7}]
    written = (folder / "found.csv").read_text()
    assert written.startswith((release.folder / "found.csv").read_text())
    assert sorted(csv.reader(written.splitlines()[1:])) == sorted(
        [ip, "853", "initial", "initial", "v1"] for ip in FOUND
    )


@pytest.mark.long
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
