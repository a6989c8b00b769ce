import json
import signal
import socket
import time
from dataclasses import replace
from ipaddress import IPv4Address

import pytest

from doqscan.lab.hosts import GEO_FILE, Fault
from tests.commands import departures_from_truth, started, value
from tests.lab import CA_FILE, DOX, Host, read_truth, serving, truth
from tests.postgres import BundledPostgres, query
from tests.waiting import eventually
from tests.wire import watching_loopback

pytestmark = pytest.mark.usefixtures("sealed")

HOSTS = [Host(f"127.53.{n % 4}.{10 + n}", protocols=DOX if n % 2 else frozenset()) for n in range(16)]
TRUTH = [line for host in HOSTS for line in truth(host)]
QUICK = ("--allow-reserved", "-c", "0.5", "--ca-file", CA_FILE, "--format", "json")
SLOW = ("127.53.0.0/22", "-p", "853", "--probe", "initial", "-r", "200", *QUICK)  # five seconds


def test_a_run_in_the_lab_finds_the_truth_and_nothing_else(doqscan, database, tmp_path):
    command = ("run", "127.53.0.0/16", "--allow-reserved", "-r", "0", "--geo", GEO_FILE, "--format", "json")
    [outcome] = json.loads(doqscan("lab", "--truth", "truth", "--", "doqscan", *command).stdout)
    lines = read_truth(tmp_path / "truth")
    assert departures_from_truth(database, lines, outcome["scan_id"]) == {}

    resolvers = [line for line in lines if line["status"] != "failed"]
    exported = json.loads(doqscan("export", "--format", "json").stdout)
    assert {(row["ip"], row["port"]) for row in exported} == {
        (line["ip"], line["port"]) for line in resolvers
    }
    places = [line.split("\t") for line in GEO_FILE.read_text().splitlines()]
    for row in exported:
        ip = IPv4Address(row["ip"])
        [place] = [each for each in places if IPv4Address(each[0]) <= ip <= IPv4Address(each[1])]
        assert (row["asn"], row["country"]) == (int(place[2]), place[3])
    assert outcome["resolvers"] == len({line["ip"] for line in resolvers})
    assert outcome["dox"] == len({line["ip"] for line in resolvers if line["dox"]})


@pytest.mark.long
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_keeps_its_finds_and_resumes_to_the_truth(doqscan, database, tmp_path, how):
    (tmp_path / "blocked").write_text("127.53.3.200\n")
    with serving(HOSTS), watching_loopback() as wire:
        with started("run", *SLOW, "-b", "blocked", log=tmp_path / "log") as run:
            eventually(lambda: value(database, "SELECT count(*) FROM verifications"))
            run.send_signal(how)
            assert run.wait(60) == (130 if how == signal.SIGINT else -how)
        assert ("doqscan run --resume 1" in (tmp_path / "log").read_text()) == (how == signal.SIGINT)
        [scan] = json.loads(doqscan("status", "--json").stdout)["scans"]
        assert scan["state"] == ("interrupted" if how == signal.SIGINT else "stalled") and scan["resolvers"]
        assert value(database, "SELECT complete FROM adoption_weekly") is False

        doqscan("run", "--resume", "1", "-r", "2000")
    assert departures_from_truth(database, TRUTH, 1) == {}
    assert value(database, "SELECT complete FROM adoption_weekly") is True
    assert wire.times_to("127.53.3.201") and not wire.times_to("127.53.3.200")


@pytest.mark.long
def test_a_running_scan_cannot_be_resumed_beside_itself(doqscan, database, tmp_path):
    with started("run", *SLOW, "-r", "10", log=tmp_path / "log"):
        eventually(lambda: value(database, "SELECT count(*) FROM held_shards"))
        assert "another process is working on scan 1" in doqscan("run", "--resume", "1", status=1).stderr


@pytest.mark.long
def test_a_restart_of_the_database_loses_nothing(tmp_path):
    with BundledPostgres() as server, serving(HOSTS):
        url = server.new_database()
        with started("run", *SLOW, "--db", url, log=tmp_path / "log") as run:
            eventually(lambda: value(url, "SELECT count(*) FROM responders"))
            server.restart(pause=2)
            assert run.wait(120) == 0, (tmp_path / "log").read_text()
        assert "sending is paused" in (tmp_path / "log").read_text()
        assert departures_from_truth(url, TRUTH, 1) == {}


@pytest.mark.long
def test_shards_join_one_scan_that_is_finished_with_the_last(doqscan, database):
    sharded = ("run", *SLOW, "-r", "0", "--seed", "7", "--shards", "2")
    with serving(HOSTS):
        doqscan(*sharded, "--shard", "1", "--max-targets", "100000")
        assert value(database, "SELECT complete FROM adoption_weekly") is False
        doqscan("run", "--resume", "1", "--shard", "0")
    assert query(database, "SELECT id, state FROM scan_overview") == [{"id": 1, "state": "finished"}]
    assert departures_from_truth(database, TRUTH, 1) == {}


@pytest.mark.long
def test_known_and_near_known_probe_no_more_than_they_say(doqscan, database):
    assert "knows no resolver" in doqscan("run", "--known", *QUICK, status=2).stderr
    old, newcomer = [Host("127.53.0.1"), Host("127.53.2.1", ports=(8853,))], Host("127.53.2.99")
    with serving(old):
        doqscan("run", "127.53.0.0/22", "-r", "0", "--date", "2026-01-05", *QUICK)
    with serving([*old, newcomer]):
        with watching_loopback() as wire:
            doqscan("run", "--known", "--protocols", "doq", "--date", "2026-01-12", *QUICK)
        probed = {
            (str(IPv4Address(ip)), port) for _, ip, kind, port in wire.packets if kind == socket.IPPROTO_UDP
        }
        assert {end for end in probed if end[0] != "127.0.0.1"} == {("127.53.0.1", 853), ("127.53.2.1", 8853)}
        plan = doqscan("run", "--near-known", "24", "--dry-run", *QUICK)
        assert json.loads(plan.stdout)["addresses"] == 512
        doqscan("run", "--near-known", "24", "127.53.2.0/23", "-r", "0", "--date", "2026-01-19", *QUICK)
    weeks = query(database, "SELECT doq, complete, gone FROM adoption_weekly JOIN churn_weekly USING (week)")
    assert [tuple(week.values()) for week in weeks] == [(2, True, 0), (2, False, 0), (2, False, 0)]


@pytest.mark.long
def test_ipv6_goes_through_to_the_export(doqscan, database):
    with serving([Host("::1", protocols=DOX)]):
        doqscan("run", "-i", "-", *QUICK, input="[::1]\n127.53.0.1\n")
    assert doqscan("export", "--dox", "--format", "list").stdout == "::1\n"


@pytest.mark.long
def test_no_packet_follows_an_optout_by_more_than_five_seconds_nor_comes_from_a_later_command(
    doqscan, database, tmp_path
):
    # A host that never answers keeps a verification in flight while the opt-out comes in.
    asked, hosts = "127.53.1.0/24", [Host("127.53.0.1"), Host("127.53.1.1")]
    hosts += [replace(hosts[1], ip=f"127.53.1.{n}", fault=Fault.DRIP, protocols=DOX) for n in range(2, 40)]
    with serving(hosts[:2]):
        doqscan("run", "127.53.0.0/23", "-r", "0", "--date", "2026-01-05", *QUICK)
    doqscan("targets", "--no-dox", "--save", "both")
    slowly = ("run", "127.53.0.0/23", "-r", "200", "--timeout", "20", "--date", "2026-01-12", *QUICK)
    with serving(hosts), watching_loopback() as wire:
        with started(*slowly, log=tmp_path / "log") as run:
            eventually(
                lambda: value(
                    database, "SELECT count(*) FROM responders WHERE scan_id = 2 AND ip << $1", asked
                )
            )
            doqscan("optout", "add", asked)
            deadline = time.monotonic() + 5
            assert run.wait(120) == 0
        assert max(wire.times_to("127.53.0.0/24")) > deadline, "the scan must outlast the deadline"
        time.sleep(10)  # servers go on retransmitting, and the kernel must not answer in our place
        assert [
            packet for packet in wire.packets if packet[0] > deadline and packet[1][:3] == b"\x7f\x35\x01"
        ] == []
        spared = next(n for n in range(255, 40, -1) if not wire.times_to(f"127.53.1.{n}"))
        replied = value(
            database, "SELECT ip - '127.53.1.0' FROM responders WHERE scan_id = 2 AND ip << $1", asked
        )

    with serving(hosts[:2]), watching_loopback() as wire:
        doqscan("scan", "127.53.0.0/23", "-r", "0", "-c", "0.2", "--allow-reserved")
        doqscan("verify", "127.53.0.1:853", "127.53.1.1", "[::ffff:127.53.1.1]:853", "--allow-reserved")
        doqscan("run", "--known", "--date", "2026-01-12", *QUICK)
        doqscan("weekly", "127.53.0.0/23", "-r", "0", "--date", "2026-01-12", *QUICK)
        doqscan("measure", "--targets", "both", "--protocols", "doq", "--allow-reserved")
    assert wire.times_to("127.53.0.1") and not wire.times_to(asked)

    assert doqscan("export", "--week", "2026-01-05", "--format", "list").stdout == "127.53.0.1\n"
    weeks = query(database, "SELECT doq, complete, gone FROM adoption_weekly JOIN churn_weekly USING (week)")
    assert weeks[0]["doq"] == 2 and weeks[1]["complete"] and weeks[1]["gone"] == 0
    # The second scan had reached only some of the range. The later ones left it out.
    checked = {
        n: doqscan("optout", "check", f"127.53.1.{n}", "--allow-reserved", "--format", "json")
        for n in (replied, spared)
    }
    assert [json.loads(done.stdout)[0]["last_scan"] for done in checked.values()] == [2, 1]


@pytest.mark.long
@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ((), 2, "no target"),
        (("127.53.0.300",), 2, "127.53.0.300 is not an IP address"),
        (("127.53.0.1", "-b", "bad"), 2, "bad:2: 127.010.0.1 is ambiguous"),
        (("127.53.0.1", "-b", "absent"), 2, "absent: cannot read it"),
        (("127.53.0.1", "--geo", "absent"), 2, "absent: cannot read it"),
        (("127.53.0.1", "--ca-file", "bad"), 2, "bad"),
        (("127.53.0.1", "--protocols", "dot"), 2, "must include doq"),
        (("127.53.0.1", "--db", "postgresql://me:hunter2@127.0.0.1:9/x"), 1, "cannot reach the inventory"),
        (("--resume", "9"), 2, "no scan 9"),
    ],
)
def test_bad_input_gives_one_message_and_sends_nothing(
    doqscan, database, tmp_path, arguments, status, message
):
    (tmp_path / "bad").write_text("127.10.0.1\n127.010.0.1\n")
    with watching_loopback() as wire:
        done = doqscan("run", "--allow-reserved", *arguments, status=status)
    plan = ("Plan", "To notice an outage", "Verifying comes on top")
    [error] = [line for line in done.stderr.splitlines() if not line.startswith(plan)]
    assert message in error and "hunter2" not in error and done.stdout == ""
    assert not wire.times_to("127.53.0.0/16") and not query(database, "TABLE scans")
