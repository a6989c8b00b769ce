import json
import signal
import time
from contextlib import ExitStack

import pytest

from tests.commands import departures_from_truth, started, value
from tests.lab import CA_FILE, read_truth
from tests.postgres import BundledPostgres, DebianPostgres, query
from tests.waiting import eventually
from tests.wire import watching_loopback

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("sealed")]

WEEKLY = ("weekly", "--distribute", "--allow-reserved", "--probe", "initial", "-c", "1")


@pytest.mark.parametrize("server", [BundledPostgres, pytest.param(DebianPostgres, marks=pytest.mark.interop)])
def test_three_workers_outlast_a_kill_and_a_restart_of_postgres(doqscan, tmp_path, monkeypatch, server):
    with ExitStack() as stack:
        postgres = stack.enter_context(server())
        url = postgres.new_database()
        monkeypatch.setenv("DOQSCAN_DB", url)
        # Each worker has a network namespace of its own, with the same population in it.
        workers = {
            name: stack.enter_context(
                started(
                    "lab",
                    "--truth",
                    "truth",
                    "--",
                    "doqscan",
                    "worker",
                    "--vantage",
                    name,
                    log=tmp_path / name,
                )
            )
            for name in ("a", "b", "c")
        }
        eventually(lambda: value(url, "SELECT count(*) FROM workers") == 3, 90)
        scan = ("127.53.0.0/16", "-r", "12000", "--shards", "4", "--ca-file", CA_FILE)
        weekly = stack.enter_context(started(*WEEKLY, *scan, log=tmp_path / "weekly"))

        under_way = "SELECT shard FROM shards WHERE vantage = 'a' AND (position #> '{scan,step}')::bigint > 0"
        [orphan] = eventually(lambda: query(url, under_way), 90)
        workers["a"].kill()
        assert value(url, "SELECT complete FROM adoption_weekly") is False
        postgres.restart(pause=1)
        assert weekly.wait(200) == 0, (tmp_path / "weekly").read_text()

        assert departures_from_truth(url, read_truth(tmp_path / "truth"), 1) == {}
        assert value(url, "SELECT complete FROM adoption_weekly") is True
        [heir] = query(url, "SELECT vantage, attempt FROM shards WHERE shard = $1", orphan["shard"])
        assert heir["vantage"] != "a" and heir["attempt"] >= 2
        workers["b"].terminate()
        assert workers["b"].wait(30) == 130
        status = json.loads(doqscan("status", "--json").stdout)
        assert [worker["vantage"] for worker in status["workers"]] == ["a", "c"]


@pytest.fixture
def two_workers(bundled_postgres, tmp_path, monkeypatch):
    url = bundled_postgres.new_database()
    monkeypatch.setenv("DOQSCAN_DB", url)
    with (
        started("worker", "--vantage", "a", log=tmp_path / "a") as a,
        started("worker", "--vantage", "b", log=tmp_path / "b") as b,
    ):
        eventually(lambda: value(url, "SELECT count(*) FROM workers") == 2, 60)
        yield url, a, b


def test_workers_share_one_rate_and_a_stopped_one_hands_its_shard_back(two_workers, tmp_path):
    url, _, second = two_workers
    scan = ("127.53.0.0/20", "-p", "853", "-r", "200", "--shards", "2")
    with watching_loopback() as wire, started(*WEEKLY, *scan, log=tmp_path / "weekly") as weekly:
        eventually(
            lambda: value(url, "SELECT count(*) FROM shards WHERE (counters -> 'sent')::int > 400") == 2, 60
        )
        second.send_signal(signal.SIGINT)
        assert weekly.wait(120) == 0
    assert len({address for _, address, _, _ in wire.packets if address[:2] == b"\x7f\x35"}) == 4096
    times = wire.times_to("127.53.0.0/20")
    # At twice the rate, 800 probes would fit into two seconds.
    assert min(later - earlier for earlier, later in zip(times, times[800:], strict=False)) > 3
    assert {row["vantage"] for row in query(url, "TABLE shards")} == {"a"}


def test_workers_obey_optouts_and_the_coordinators_own_blocklist(doqscan, two_workers, tmp_path):
    blocklist = tmp_path / "coordinator.txt"
    blocklist.write_text("127.53.0.0/24\n")
    scan = ("127.53.0.0/18", "-p", "853", "-r", "300", "--shards", "2", "-b", blocklist)
    with watching_loopback() as wire, started(*WEEKLY, *scan, log=tmp_path / "weekly"):
        eventually(lambda: wire.times_to("127.53.16.0/20") and wire.times_to("127.53.32.0/20"), 60)
        doqscan("optout", "add", "127.53.16.0/20")
        blocklist.write_text("127.53.0.0/24\n127.53.32.0/20\n")
        deadline = time.monotonic() + 5
        eventually(lambda: sum(moment > deadline for moment in wire.times_to("127.53.48.0/20")) > 100)

        blocklist.write_text("127.53.0.300\n")
        eventually(lambda: all("coordinator cannot read" in (tmp_path / name).read_text() for name in "ab"))
        paused = time.monotonic() + 1
        time.sleep(2)
    assert not wire.times_to("127.53.0.0/24")
    assert max(wire.times_to("127.53.16.0/20") + wire.times_to("127.53.32.0/20")) < deadline
    assert max(wire.times_to("127.53.0.0/16")) < paused
