"""A week is judged by its resolvers, however many other hosts reply."""

import json
import os
import re

import pytest

from doqscan.inventory.suspicion import suspicion_of
from doqscan.inventory.writing.recorder import Recorder
from doqscan.lab.block import Answer, Block
from scanner.updates import Counters
from tests.inventories import new_scan, record, scan, week
from tests.lab import Host, serving
from tests.postgres import query

HOSTS = [Host(f"127.53.0.{n}") for n in range(1, 7)]
CROWD = Block("127.53.2.0/23", Answer.CLOSE)
QUICK = ("--allow-reserved", "-r", "0", "-c", "0.3", "--basic", "--protocols", "doq", "--timeout", "0.5")
QUICK += ("-p", "853", "--probe", "initial")
SUSPECT = "SELECT week FROM scanned_weeks WHERE suspect ORDER BY week"
WEEKS = """
SELECT responders, doq, gone, complete FROM adoption_weekly JOIN churn_weekly USING (week) ORDER BY week
"""


def weekly(doqscan, number, targets="127.53.0.0/22", status=0):
    return doqscan("weekly", targets, *QUICK, "--date", week(number), status=status)


def weeks(database):
    return [tuple(row.values()) for row in query(database, WEEKS)]


@pytest.mark.long
def test_losing_the_resolvers_is_suspect_and_losing_the_crowd_is_not(devices, doqscan, database, home):
    with serving(HOSTS, block=CROWD):
        doqscan("run", "127.53.0.0/22", *QUICK, "--date", week(0))
    with serving([], block=CROWD):
        fallen = doqscan("weekly", "127.53.0.0/22", *QUICK, "--outage-wait", 2, "--date", week(1), status=1)
        assert f"resolvers fell from 6 in the week of {week(0)} to 0" in fallen.stderr
    latest = home / "published/latest"
    assert not latest.exists()
    with serving(HOSTS):
        weekly(doqscan, 2)
    assert os.readlink(latest) == str(week(2))
    assert weeks(database) == [(518, 6, 0, True), (512, 0, 0, False), (6, 6, 0, True)]
    summary = json.loads((latest / "summary.json").read_text())
    assert 0 < summary["recall_low"] < summary["recall"] <= summary["recall_high"] <= 1


@pytest.mark.long
def test_a_run_that_finds_none_of_last_weeks_resolvers_is_suspect_until_accepted(sealed, doqscan, database):
    def run(number):
        return doqscan("run", "127.53.0.0/24", *QUICK, "--outage-wait", 2, "--date", week(number)).stderr

    with serving([Host(f"127.53.0.{n}") for n in range(80)]):
        assert "suspect" not in run(0)
    said = run(1)
    assert f"resolvers fell from 80 in the week of {week(0)} to 0" in said
    assert "is suspect: nobody replied to a scan" in doqscan("status").stdout
    assert weeks(database) == [(80, 80, 0, True), (0, 0, 0, False)]
    doqscan(*re.search("`doqscan (.*?)`", said[said.index("suspect") :])[1].split())
    assert weeks(database) == [(80, 80, 0, True), (0, 0, 80, True)]
    assert "no suspect week" in doqscan("weekly", "--accept", status=2).stderr


@pytest.mark.long
def test_a_second_scan_clears_a_week_and_weekly_still_takes_one_that_run_left_suspect(
    sealed, doqscan, database
):
    def run(number, hosts):
        with serving(hosts):
            doqscan("run", "127.53.0.0/29", *QUICK, "--date", week(number))
        return [complete for *_, complete in weeks(database)]

    assert [run(0, HOSTS), run(1, HOSTS[:2]), run(1, HOSTS)] == [[True], [True, False], [True, True]]
    assert run(2, HOSTS[:2]) == [True, True, False]
    with serving(HOSTS):
        weekly(doqscan, 2, "127.53.0.0/29")
    assert query(database, "SELECT week, stage, suspect FROM weekly_runs") == [
        {"week": week(2), "stage": "finished", "suspect": False}
    ]


@pytest.mark.long
def test_imports_are_judged_by_the_same_rule_in_whatever_order_they_come(doqscan, database):
    def imported(number, count):
        listed = "".join(f"127.9.0.{n}\n" for n in range(count))
        doqscan("import", "-", "--verified", "--date", week(number), input=listed)
        return suspect()

    def suspect():
        return [(row["week"] - week(0)).days // 7 for row in query(database, SUSPECT)]

    assert [imported(2, 50), imported(3, 45), imported(0, 80), imported(1, 60)] == [[], [], [2, 3], []]
    doqscan("db", "remove-scan", 4, "--yes")
    assert suspect() == [2, 3]
    doqscan("weekly", "--accept", "--date", week(2))
    assert suspect() == []
    query(database, "INSERT INTO weekly_runs (week, stage, max_fall) VALUES ($1, 'finished', 0.9)", week(0))
    assert [imported(4, 5), imported(5, 1)] == [[], []]


@pytest.mark.parametrize(
    ("outages", "unwatched", "reason"),
    [(2, 50, None), (1, 99, None), (2, 51, "the path kept failing in a scan that was mostly unwatched")],
)
async def test_outages_in_a_mostly_unwatched_scan_are_suspect(inventory, outages, unwatched, reason):
    async with Recorder(inventory, await new_scan(inventory)) as recorder:
        recorder.checkpoint(
            {"scan": {"end": 100, "unwatched": unwatched}}, Counters(outages=outages).to_json()
        )
        await recorder.finish("finished")
    assert await suspicion_of(inventory, week(0)) == reason
    await scan(inventory, 0, [1], covers="127.9.0.0/24")
    assert await suspicion_of(inventory, week(0)) == reason
    await scan(inventory, 0, [1])
    assert await suspicion_of(inventory, week(0)) is None


@pytest.mark.parametrize(
    ("found", "reason"), [(19, None), (20, "nobody replied to shard 1 of scan 1, unlike the others")]
)
async def test_a_shard_that_heard_nobody_is_suspect_if_chance_cannot_explain_it(inventory, found, reason):
    scan_id = await scan(inventory, 0, range(found), shards=2, settings={"stage": "sweep"})
    async with Recorder(inventory, scan_id, 1) as recorder:
        recorder.checkpoint({}, Counters(sent=100).to_json())
        await recorder.finish("finished")
    assert await suspicion_of(inventory, week(0)) == reason


@pytest.mark.long
@pytest.mark.parametrize(
    ("found", "more", "fall"),
    [
        (range(7), {}, None),
        (range(6), {}, "10 in the week of 2026-01-05 to 6"),
        (range(5, 15), {}, None),
        (range(4), {"covers": "127.9.0.0/30"}, None),
        ([], {"covers": "127.9.0.0/31"}, "2 in the week of 2026-01-05 to 0"),
        ([], {"ports": [784]}, None),
        (
            [*range(6), *(record(host, status="failed") for host in range(6, 99))],
            {},
            "10 in the week of 2026-01-05 to 6",
        ),
    ],
)
async def test_a_fall_is_measured_from_the_last_trusted_week_where_both_looked(inventory, found, more, fall):
    await scan(inventory, 0, range(10))
    await scan(inventory, 1, [], covers="127.9.200.0/21")
    await scan(inventory, 2, found, **more)
    assert await suspicion_of(inventory, week(2), 0.3) == (fall and f"resolvers fell from {fall}")


@pytest.mark.long
def test_a_smaller_scope_is_not_complete_until_one_command_accepts_it(sealed, doqscan, database, home):
    def published():
        summary = json.loads((home / "published/latest/summary.json").read_text())
        return summary["week"], summary["complete"]

    with serving(HOSTS):
        doqscan("run", "127.53.0.0/29", *QUICK, "--date", week(0))
        warned = weekly(doqscan, 1, "127.53.0.0/30").stderr
        assert f"leave out 3 of the resolvers of {week(0)}" in warned
        assert published() == (str(week(1)), False)
        doqscan("weekly", "127.53.0.0/30", *QUICK, "--accept")
        assert published() == (str(week(1)), True)

        (home / "allowed").write_text("127.53.0.1\n")
        narrow = ("run", "127.53.0.0/30", "-w", home / "allowed", *QUICK, "--date")
        for number in (2, 3):
            assert f"doqscan db accept-scope --week {week(number)}" in doqscan(*narrow, week(number)).stderr
    assert "nothing to accept" in doqscan("db", "accept-scope", "--week", week(1), status=2).stderr
    assert f"leave out 2 of the resolvers of {week(1)}" in doqscan("db", "accept-scope").stderr
    assert [complete for *_, complete in weeks(database)] == [True, True, False, True]
