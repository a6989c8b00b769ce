"""The examples in docs/sql.md and docs/inventory.md work."""

import re
import shlex
from pathlib import Path

import pytest

from doqscan.inventory.database import open_inventory
from doqscan.location import Location
from tests.inventories import address, opt_out, record, rows, scan, week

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


@pytest.mark.long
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


def example_tables():
    """Each table of the worked example, as {row heading: its cell in each week}."""
    section = (DOCS / "sql.md").read_text().split("## An example with five addresses")[1].split("\n## ")[0]
    for table in re.findall(r"(?:^\|.*\n)+", section, re.MULTILINE):
        lines = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:])
        yield {heading: cells for heading, *cells in lines}


async def test_the_worked_example_is_what_the_views_say(inventory):
    story, fates, counts = example_tables()
    hosts = dict(zip(story, range(1, 6), strict=True))
    for number in range(4):
        does = {"answers": [], "silent": [], "opted out": [], "on a blocklist": []}
        for name, host in hosts.items():
            does[story[name][number]].append(host)
            if story[name][number] == "opted out" and "opted out" not in story[name][:number]:
                await opt_out(inventory, host)
        await scan(inventory, number, does["answers"], less=does["opted out"] + does["on a blocklist"])

    each_fate = await rows(inventory, "SELECT ip, week, fate FROM churn_weekly, fates(week, previous_week)")
    found = {(ip, monday): fate for ip, monday, fate in each_fate}
    assert fates == {
        name: [found.get((address(host), week(number)), "") for number in range(4)]
        for name, host in hosts.items()
    }
    assert len(counts) == 7
    for column, cells in counts.items():
        weekly = f"SELECT {column}::text FROM adoption_weekly JOIN churn_weekly USING (week) ORDER BY week"
        assert [cell for (cell,) in await rows(inventory, weekly)] == cells, column
    first_seen = "SELECT week_of(first_seen) FROM resolvers WHERE ip = $1"
    assert await rows(inventory, first_seen, address(hosts["D"])) == [(week(0),)]


@pytest.mark.long
async def test_every_command_for_a_paper_runs(inventory, doqscan, tmp_path):
    await fill(inventory)
    for line in "".join(blocks("papers.md", "sh")).splitlines():
        _, command, *arguments = shlex.split(line)
        # These two are slow, and have tests of their own. With --help, their flags are still parsed.
        doqscan(command, *arguments, *["--help"] * (command in ("report", "dataset")))
    assert (tmp_path / "adoption.tex").read_text().startswith("\\begin{tabular}{lrr")
