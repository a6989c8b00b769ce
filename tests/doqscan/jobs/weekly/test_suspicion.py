"""A week is judged by its resolvers, however many other hosts reply."""

import json
import os

import pytest

from doqscan.inventory.suspicion import suspicion_of
from doqscan.inventory.writing.recorder import Recorder
from doqscan.lab.block import Answer, Block
from scanner.updates import Counters
from tests.inventories import record, scan, week
from tests.lab import Host, serving
from tests.postgres import query

HOSTS = [Host(f"127.53.0.{n}") for n in range(1, 7)]
CROWD = Block("127.53.2.0/23", Answer.CLOSE)
QUICK = ("--allow-reserved", "-r", "0", "-c", "0.3", "--basic", "--protocols", "doq", "--timeout", "0.5")
QUICK += ("-p", "853", "--probe", "initial")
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
def test_run_warns_of_a_fall_that_would_make_a_week_suspect(sealed, doqscan, database):
    def warnings(number, hosts):
        with serving(hosts):
            said = doqscan("run", "127.53.0.0/29", *QUICK, "--date", week(number)).stderr
        return [line for line in said.splitlines() if "fell" in line]

    assert warnings(0, HOSTS) == []
    (warning,) = warnings(1, HOSTS[:2])
    assert f"resolvers fell from 6 in the week of {week(0)} to 2" in warning
    assert "doqscan db remove-scan 2" in warning
    assert warnings(1, HOSTS) == []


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
