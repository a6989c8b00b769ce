"""`sql` answers queries and changes nothing, even as a superuser."""

import json

import pytest

from blocklists.errors import InputError
from doqscan.inventory.database import open_inventory
from doqscan.inventory.reading.readonly import read_only
from doqscan.location import Location
from tests.inventories import rows, scan

WRITES = [
    "DELETE FROM verifications",
    "DELETE FROM verifications RETURNING id",
    "WITH gone AS (DELETE FROM verifications RETURNING id) SELECT * FROM gone",
    "SELECT 1; DELETE FROM verifications",
    "COMMIT; DELETE FROM verifications",
    "SET transaction_read_only = off",
    "SELECT set_config('transaction_read_only', 'off', false)",
    "DO 'BEGIN DELETE FROM verifications; END'",
    "SELECT * INTO copied FROM verifications",
    "EXPLAIN ANALYZE DELETE FROM verifications",
    "EXPLAIN ANALYZE CREATE TABLE copied AS SELECT nextval('scans_id_seq')",
    "SELECT setval('scans_id_seq', 77)",
]
SUPERUSER_WRITES = [
    "COPY verifications TO '{file}'",
    "COPY (SELECT 1) TO PROGRAM 'touch {file}'",
    "SELECT lo_export(lo_from_bytea(0, 'x'), '{file}')",
    "SELECT pg_create_physical_replication_slot('slot')",
    "SELECT pg_reload_conf()",
    "SELECT pg_terminate_backend(pg_backend_pid())",
    "SELECT set_config('role', 'none', true), query_to_xml('SELECT pg_switch_wal()', true, true, '')",
    "SELECT set_config('session_authorization', 'doqscan', true)",
    "ALTER SYSTEM SET work_mem = '1MB'",
]
STATE = """SELECT (SELECT count(*) FROM verifications), (SELECT last_value FROM scans_id_seq),
                  to_regclass('copied'), (SELECT count(*) FROM pg_replication_slots)"""


async def run(inventory, query):
    async with read_only(inventory, query) as (columns, found):
        return [dict(zip(columns, row, strict=True)) async for row in found]


async def test_a_superuser_cannot_write(inventory, postgres):
    await scan(inventory, 0, [1])
    file = postgres.folder / "written"
    for query in WRITES + SUPERUSER_WRITES:
        with pytest.raises(InputError):
            await run(inventory, query.format(file=file))
    assert await rows(inventory, STATE) == [(1, 1, None, 0)]
    assert not file.exists()


async def test_an_ordinary_owner_can_migrate_and_read_but_not_write(inventory, postgres, home):
    await inventory.pool.execute("CREATE ROLE keeper LOGIN")
    await inventory.pool.execute("CREATE DATABASE owned OWNER keeper")
    url = postgres.url.replace("doqscan@/postgres", "keeper@/owned")
    async with open_inventory(Location(url, home)) as owned:
        await scan(owned, 0, [1])
        for query in WRITES:
            with pytest.raises(InputError):
                await run(owned, query)
        assert await run(owned, "SELECT doq FROM adoption_weekly") == [{"doq": 1}]
        assert await rows(owned, STATE) == [(1, 1, None, 0)]


@pytest.mark.parametrize(
    ("query", "count"),
    [
        ("-- a comment; with a semicolon\nSELECT ';' AS text; -- and one more", 1),
        (
            "SELECT 1.5::numeric(3, 1), 'ab'::char(2), B'101', ROW(1, 'a'), NULL, '{1}'::int[]",
            1,
        ),
        ("TABLE opted_out", 1),
        ("SHOW timezone", 1),
        ("EXPLAIN SELECT 1", 1),
        ("SELECT generate_series(1, 5000)", 5000),
    ],
)
async def test_any_kind_of_query_that_reads_works(inventory, query, count):
    assert len(await run(inventory, query)) == count


async def test_an_error_names_its_line(inventory):
    with pytest.raises(InputError, match=r'line 2: column "prot" does not exist.*port'):
        await run(inventory, "SELECT ip,\nprot FROM resolvers")


async def test_the_command_keeps_types_and_every_column(inventory, doqscan, tmp_path):
    await scan(inventory, 0, [1])
    query = "SELECT ip, week_of(last_seen), 1 AS n, 0.5 AS n, last_seen FROM resolvers"
    (tmp_path / "query.sql").write_text(query, encoding="utf-16")
    assert json.loads(doqscan("sql", "-f", "query.sql", "--format", "json").stdout) == [
        {"ip": "127.9.0.1", "week_of": "2026-01-05", "n": 1, "n_2": 0.5, "last_seen": "2026-01-05T00:00:00Z"}
    ]
    refused = doqscan("sql", "DROP TABLE scans CASCADE", status=2)
    assert (refused.stdout, "only reads" in refused.stderr) == ("", True)


@pytest.mark.parametrize("end", ["", ";", " -- note", "; -- note\n"])
def test_columns_of_a_domain_type_are_read_in_order(database_url, doqscan, end):
    tables = "select table_name from information_schema.tables where table_name in ('scans', 'shards')"
    assert doqscan("sql", f"{tables} order by 1 desc{end}").stdout == "table_name\nshards\nscans\n"


def test_a_query_may_not_end_another_commands_session(database_url, doqscan):
    ending = "SELECT PG_TERMINATE_BACKEND (pid) FROM pg_stat_activity"
    assert "would stop another command" in doqscan("sql", ending, status=2).stderr
