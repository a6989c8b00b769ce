"""sql/views/ holds all of today's views and functions, and a change to them loses nothing."""

import asyncio
import re
import shutil

import asyncpg
import pytest

from doqscan.inventory import migrations
from doqscan.inventory.backup import back_up, restore
from doqscan.inventory.database import open_inventory
from doqscan.inventory.errors import InventoryError
from doqscan.inventory.migrations import known_migrations, known_views, migrate
from doqscan.location import Location
from tests.inventories import rows, scan

LAST_WITH_VIEWS = 14
DEFINITIONS = """
SELECT relname::text, pg_get_viewdef(oid), obj_description(oid, 'pg_class') FROM pg_class
WHERE relkind = 'v' AND relnamespace = 'public'::regnamespace
UNION ALL
SELECT proname, pg_get_functiondef(oid), obj_description(oid, 'pg_proc') FROM pg_proc
WHERE pronamespace = 'public'::regnamespace
  AND prolang <> (SELECT oid FROM pg_language WHERE lanname = 'internal')
ORDER BY 1
"""
IN_STORED_COLUMNS = {"week_of", "supports", "certifies", "is_own", "has_own_designation", "note_failure"}
IN_STORED_COLUMNS |= {"as_truth", "as_words", "as_ipv4"}
SIZES = """
CREATE FUNCTION sizes(in_week date) RETURNS TABLE (ip inet, size integer{column})
LANGUAGE sql STABLE AS $$ SELECT ip, {size}{value} FROM public.verifications WHERE week = in_week $$;
CREATE VIEW latest_sizes AS SELECT sizes.* FROM latest_week, sizes(week);
"""
DOQ = "SELECT doq, saved FROM adoption_weekly JOIN scanned_weeks USING (week) ORDER BY week"


@pytest.fixture
def views(tmp_path, monkeypatch):
    """A copy of sql/views/, which stands for a later release's."""
    monkeypatch.setattr(migrations, "SQL_FOLDER", shutil.copytree(migrations.SQL_FOLDER, tmp_path / "sql"))
    return tmp_path / "sql" / "views"


def edit(views, old, new):
    (path,) = (path for path in views.iterdir() if old in path.read_text())
    path.write_text(path.read_text().replace(old, new))


def count_twice(views):
    edit(views, "SELECT name, sum(has::int) FROM", "SELECT name, 2 * sum(has::int) FROM")


async def upgrade(inventory):
    async with inventory.pool.acquire() as connection:
        return await migrate(connection)


async def new_reader(inventory, name):
    await inventory.pool.execute(f"""
        CREATE ROLE {name} LOGIN;
        GRANT SELECT ON ALL TABLES IN SCHEMA public TO {name};
        REVOKE SELECT ON optouts, optout_log, active_optouts FROM {name}
    """)
    return Location(inventory.url.replace("doqscan@", f"{name}@"), inventory.location.home)


def test_each_is_defined_once_and_no_later_migration_defines_a_view():
    names = re.findall(r"^CREATE (?:VIEW|FUNCTION|PROCEDURE) (\w+)", known_views(), re.MULTILINE)
    assert len(set(names)) == len(re.findall(r"^CREATE ", known_views(), re.MULTILINE))
    later = [path for number, path in known_migrations().items() if number > LAST_WITH_VIEWS]
    assert [path.name for path in later if re.search(r"CREATE (OR REPLACE )?VIEW", path.read_text())] == []


async def test_the_files_alone_make_every_view_and_function_with_a_comment(inventory):
    """So their order is right, and nothing lives on only in a migration."""
    upgraded = await rows(inventory, DEFINITIONS)
    assert [name for name, _, comment in upgraded if not comment] == []
    for name, definition, _ in upgraded:
        if name not in IN_STORED_COLUMNS:
            kind = "ROUTINE" if definition.startswith("CREATE") else "VIEW"
            await inventory.pool.execute(f"DROP {kind} IF EXISTS {name} CASCADE")
    assert {name for name, *_ in await rows(inventory, DEFINITIONS)} == IN_STORED_COLUMNS
    await inventory.pool.execute("UPDATE schema_migrations SET views_digest = NULL")
    await upgrade(inventory)
    assert await rows(inventory, DEFINITIONS) == upgraded


async def test_a_function_behind_a_stored_column_changes_only_with_a_migration(inventory, postgres, home):
    bare = Location(postgres.new_database(migrated=False), home)
    async with open_inventory(bare, migrated=False) as tables:
        await tables.pool.execute("CREATE TABLE schema_migrations ()")
        for path in known_migrations().values():
            await tables.pool.execute(path.read_text())
        expected = {
            name: text for name, text, _ in await rows(tables, DEFINITIONS) if name in IN_STORED_COLUMNS
        }
    today = {name: text for name, text, _ in await rows(inventory, DEFINITIONS) if name in IN_STORED_COLUMNS}
    assert today == expected and len(today) == len(IN_STORED_COLUMNS)


async def test_a_current_schema_costs_two_queries_and_no_write(inventory):
    asked = []
    async with inventory.pool.acquire() as connection:
        with connection.query_logger(asked.append):
            assert await migrate(connection) == []
            await asyncio.sleep(0)
    assert [each.query.split()[0] for each in asked] == ["SELECT", "SELECT"]


@pytest.mark.long
async def test_a_changed_rule_counts_the_saved_weeks_again_and_those_of_a_backup(
    inventory, views, postgres, tmp_path
):
    await scan(inventory, 0, [1, 2, 3])
    await scan(inventory, 1, [1, 2])
    assert await rows(inventory, DOQ) == [(3, True), (2, True)]
    await back_up(inventory, tmp_path / "backup")
    count_twice(views)
    copy = Location(postgres.new_database(migrated=False), tmp_path)
    await restore(copy, tmp_path / "backup")
    for location in (inventory.location, copy):
        async with open_inventory(location) as later:
            assert await rows(later, DOQ) == [(6, True), (4, True)]


async def test_a_users_views_and_grants_outlive_a_wider_view_and_a_wider_function(inventory, views):
    await scan(inventory, 0, [1, 2])
    (views / "99_sizes.sql").write_text(SIZES.format(column="", size=1, value=""))
    await upgrade(inventory)
    await inventory.pool.execute("""
        CREATE VIEW on_view AS TABLE latest_sizes;
        CREATE VIEW on_function AS SELECT * FROM sizes('2026-01-05');
        CREATE MATERIALIZED VIEW kept AS SELECT * FROM sizes('2026-01-05');
    """)
    reader = await new_reader(inventory, "wider")
    await inventory.pool.execute(
        "REVOKE ALL ON FUNCTION sizes FROM PUBLIC; GRANT ALL ON FUNCTION sizes TO wider"
    )
    for size, column, value in ((2, ", a text", ", 'a'"), (3, ", a text, b text", ", 'a', 'b'")):
        (views / "99_sizes.sql").write_text(SIZES.format(column=column, size=size, value=value))
        await upgrade(inventory)
    await inventory.pool.execute("REFRESH MATERIALIZED VIEW kept")
    async with open_inventory(reader) as later:
        for name in ("on_view", "on_function", "kept"):
            found = await rows(later, f"SELECT t::text FROM {name} AS t ORDER BY 1")
            assert found == [("(127.9.0.1,3)",), ("(127.9.0.2,3)",)]
        assert await rows(later, "SELECT DISTINCT size, a, b FROM latest_sizes") == [(3, "a", "b")]
    assert await rows(inventory, "SELECT has_function_privilege('public', 'sizes(date)', 'EXECUTE')") == [
        (False,)
    ]

    left = "SELECT count(*) FROM pg_proc WHERE proname LIKE 'sizes%'"
    assert await rows(inventory, left) == [(2,)]
    await inventory.pool.execute("DROP VIEW on_function; DROP MATERIALIZED VIEW kept")
    count_twice(views)
    await upgrade(inventory)
    assert await rows(inventory, left) == [(1,)]


async def test_a_reader_is_told_who_must_upgrade_and_then_reads_what_is_new(inventory, views):
    await scan(inventory, 0, [1, 2])
    reader = await new_reader(inventory, "latecomer")
    await inventory.pool.execute(
        "CREATE TABLE private (); CREATE ROLE guest; GRANT SELECT ON operators TO guest"
    )
    (views.parent / "migrations" / "9000_later.sql").write_text("CREATE TABLE later AS SELECT 7 AS n")
    (views / "99_later.sql").write_text("CREATE VIEW later_view AS TABLE later;")
    with pytest.raises(InventoryError, match="`doqscan db migrate` as its owner"):
        async with open_inventory(reader):
            pass
    assert await upgrade(inventory) == ["9000_later", "the views and functions"]
    async with open_inventory(reader) as later:
        assert await rows(later, "TABLE later UNION ALL TABLE later_view") == [(7,), (7,)]
        for hidden in ("optouts", "active_optouts", "private"):
            with pytest.raises(asyncpg.InsufficientPrivilegeError):
                await rows(later, f"TABLE {hidden}")
    assert await rows(inventory, "SELECT has_table_privilege('guest', 'later', 'SELECT')") == [(False,)]


@pytest.mark.parametrize(
    ("definition", "query"),
    [
        ("CREATE VIEW taken AS SELECT {} AS n;", "TABLE taken"),
        ("CREATE FUNCTION taken() RETURNS int RETURN {};", "SELECT taken()"),
    ],
)
async def test_a_users_own_is_not_overwritten_by_a_new_one_of_its_name(inventory, views, definition, query):
    await scan(inventory, 0, [1])
    await inventory.pool.execute(definition.format(1))
    count_twice(views)
    (views / "99_taken.sql").write_text(definition.format(2))
    with pytest.raises(InventoryError, match=r'"taken" already exists.*rename yours'):
        await upgrade(inventory)
    assert (await rows(inventory, query), await rows(inventory, DOQ)) == ([(1,)], [(1, True)])


async def test_an_older_program_does_not_put_its_views_back(inventory, views, monkeypatch):
    await scan(inventory, 0, [1])
    with monkeypatch.context() as later:
        later.setattr(migrations, "_release", lambda: [10, 0, 1])
        (views / "99_later.sql").write_text("CREATE VIEW later AS SELECT 1;")
        await upgrade(inventory)
    assert await upgrade(inventory) == []  # the same views suit any release
    (views / "99_later.sql").unlink()
    with pytest.raises(InventoryError, match=r"doqscan 10\.0\.1.*upgrade doqscan"):
        await upgrade(inventory)


async def test_programs_that_start_at_once_apply_a_change_once(inventory, views):
    count_twice(views)
    applied = await asyncio.gather(*(upgrade(inventory) for _ in range(4)))
    assert sorted(applied) == [[], [], [], ["the views and functions"]]


@pytest.mark.long
async def test_an_upgrade_that_deadlocks_with_a_reader_tries_again(inventory, views):
    count_twice(views)
    async with inventory.pool.acquire() as reader, reader.transaction():
        await reader.execute("SET LOCAL deadlock_timeout = '1min'; SELECT pg_advisory_xact_lock(1)")
        (views / "15_wait.sql").write_text("DO $$ BEGIN PERFORM pg_advisory_xact_lock(1); END $$;")
        upgrading = asyncio.create_task(upgrade(inventory))
        waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted AND objid = 1"
        async with asyncio.timeout(30):
            while not await inventory.pool.fetchval(waiting):
                assert not upgrading.done()
        await reader.execute("TABLE opted_out")
    assert await upgrading == ["the views and functions"]
