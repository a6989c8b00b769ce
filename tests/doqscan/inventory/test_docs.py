"""The examples in docs/sql.md and docs/inventory.md work."""

import re
import shlex
from pathlib import Path

from doqscan.inventory.database import open_inventory
from doqscan.location import Location
from tests.inventories import opt_out, record, rows, scan

DOCS = Path(__file__).parents[3] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


async def fill(inventory):
    certificate = {"sha256": "aa", "names": ["dns.example.test"], "not_after": "2020-01-01T00:00:00Z"}
    await scan(inventory, 0, [1, 2])
    await scan(
        inventory, 1, [record(1, versions=["v1"], certificate=certificate), 3, record(4, status="failed")]
    )


async def test_an_analyst_can_run_every_query_but_not_see_who_opted_out(inventory, doqscan, home):
    await fill(inventory)
    await opt_out(inventory, 3)
    await inventory.pool.execute(blocks("sql.md", "pgsql")[0])
    url = inventory.url.replace("doqscan@", "analyst@")
    queries = blocks("sql.md", "sql")
    assert len(queries) >= 12
    async with open_inventory(Location(url, home)) as analyst:
        for query in queries:
            assert await rows(analyst, query), query
    for command in ("export", "targets"):
        assert doqscan(command, "--db", url, "--format", "list").stdout == "127.9.0.1\n"
    assert "permission denied" in doqscan("sql", "--db", url, "TABLE optouts", status=2).stderr


async def test_every_command_runs(inventory, postgres, doqscan, tmp_path):
    await fill(inventory)
    for name in ("zmap-853.txt", "verified.txt"):
        (tmp_path / name).write_text("127.9.0.1\n")
    (tmp_path / "ip2asn-combined.tsv.gz").write_text("127.9.0.0\t127.9.0.255\t64500\tDE\tExample\n")
    doqscan("enrich", "ip2asn-combined.tsv.gz")
    new = postgres.new_database(migrated=False)
    for line in "".join(blocks("inventory.md", "sh") + blocks("sql.md", "sh")).splitlines():
        doqscan(*shlex.split(line.replace("$NEW_DATABASE_URL", new))[1:])
    assert (
        doqscan("targets", "--saved", "spring", "--format", "list", "--db", new).stdout
        == "127.9.0.1\n127.9.0.3\n"
    )
