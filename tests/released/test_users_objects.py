"""A user's own view and a read-only role outlast the upgrade of each release's inventory."""

import asyncpg
import pytest

from tests.postgres import query
from tests.released.releases import ADOPTION

# The role is made as the manual of each release says.
SET_UP = (
    "CREATE VIEW german AS SELECT * FROM resolvers WHERE country = 'DE'",
    "COMMENT ON VIEW german IS 'Ours'",
    "CREATE VIEW german_dox AS SELECT host(ip), port FROM german WHERE dox",
    "CREATE ROLE reader LOGIN",
    "GRANT SELECT ON ALL TABLES IN SCHEMA public TO reader",
    "REVOKE SELECT ON optouts, optout_log, active_optouts FROM reader",
)
OWN = "SELECT pg_get_viewdef(oid), obj_description(oid) FROM pg_class WHERE relname ~ 'german' ORDER BY 1"
RIGHTS = "SELECT table_name, privilege_type FROM information_schema.table_privileges WHERE grantee = 'reader'"


@pytest.fixture
def reader(released):
    """The URL with which the read-only role connects."""
    for statement in SET_UP:
        query(released, statement)
    yield released.replace("doqscan@", "reader@")
    query(released, "DROP OWNED BY reader")
    query(released, "DROP ROLE reader")


def rows(url, sql):
    return [tuple(row.values()) for row in query(url, sql)]


@pytest.mark.long
def test_the_view_and_the_role_work_after_the_upgrade(release, released, reader, doqscan):
    own, rights = rows(released, OWN), set(rows(released, RIGHTS))
    endpoints = rows(reader, "SELECT ip, port, first_seen FROM german ORDER BY 1, 2")
    doqscan("db", "migrate", "--db", released)

    assert rows(released, OWN) == own
    assert rows(reader, "SELECT ip, port, first_seen FROM german ORDER BY 1, 2") == endpoints
    assert rows(reader, "TABLE german_dox ORDER BY 1") == [("127.53.0.1", 853)]
    assert rows(reader, ADOPTION) == release.facts[ADOPTION]
    exported = doqscan("export", "--week", "2026-01-12", "--dox", "--format", "list", "--db", reader)
    assert exported.stdout.split() == ["127.53.0.1", "127.53.0.2"]

    now = set(rows(released, RIGHTS))
    assert rights - now == set()
    assert {privilege for _, privilege in now} == {"SELECT"}
    for hidden in ("optouts", "optout_log", "active_optouts"):
        with pytest.raises(asyncpg.InsufficientPrivilegeError):
            query(reader, f"TABLE {hidden}")
