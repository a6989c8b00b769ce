"""`doqscan scan` as a user runs it: output, refusals, and resuming after a kill."""

import csv
import json
import os
import random
import signal
import subprocess
import time
from collections import Counter
from contextlib import contextmanager
from ipaddress import IPv6Address

import pytest

from blocklists.sets import AddressSet
from doqscan.exclusions.settings import GateSettings
from doqscan.jobs.checkpoint import Checkpoint, Written
from doqscan.location import Location
from scanner.settings import ScanSettings
from tests.lab import Host, serving
from tests.scanner.hosts import answering, silent
from tests.scanner.scans import ips
from tests.waiting import eventually
from tests.wire import refuses

QUICK = ("--allow-reserved", "-p", 853, "--probe", "initial", "-c", 0.5)


def rows(text):
    return list(csv.DictReader(text.splitlines()))


@contextmanager
def running(folder, *arguments, input="", stdout=subprocess.DEVNULL):
    command = ["doqscan", "scan", *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": stdout, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=folder, text=True, start_new_session=True, **pipes) as process:
        try:
            process.stdin.write(input)
            process.stdin.close()
            yield process
        finally:
            process.kill()


@pytest.mark.long
def test_a_quic_server_is_found_and_no_inventory_is_made(doqscan, home, sealed):
    with serving([Host("127.53.0.1"), Host("127.53.0.2", ports=(784,), answers_zero=True)]):
        contact = ("--contact", "https://scan.example.org/")
        done = doqscan("scan", "127.53.0.0/29", "--allow-reserved", "-c", 1.5, *contact)
    header, *lines = done.stdout.splitlines()
    assert header == "ip,port,probe,reply,versions"
    assert sorted(lines) == [
        "127.53.0.1,853,initial,initial,v1",
        "127.53.0.2,784,initial,initial,v1",
        "127.53.0.2,784,zero,version_negotiation,v1",
    ]
    assert "Plan: 8 addresses" in done.stderr and "Sent 48 probes" in done.stderr
    assert not home.exists()


@pytest.mark.long
def test_a_dry_run_counts_without_a_contact_or_a_route(doqscan, tmp_path):
    (tmp_path / "routed").write_text("11.0.0.0\t16\t64500\n12.0.0.0\t8\t64501\n")
    (tmp_path / "blocked").write_text("11.0.5.0/24\n")
    done = doqscan(
        "scan",
        "11.0.0.0/8",
        "-w",
        "routed",
        "-b",
        "blocked",
        "-B",
        "1.0128M",
        "--dry-run",
        "--format",
        "json",
    )
    plan = json.loads(done.stdout)
    assert (plan["addresses"], plan["excluded"], plan["probes"]) == (65280, 2**24 - 65280, 6 * 65280)
    assert (plan["bytes"], plan["seconds"]) == (1266 * 6 * 65280, pytest.approx(6 * 652.8))


def test_listing_gives_each_endpoint_once_in_the_seeds_order(doqscan):
    arguments = (
        "scan",
        "127.0.0.0/30",
        "-i",
        "-",
        "--allow-reserved",
        "-p",
        "852-853",
        "--seed",
        4,
        "--list-targets",
    )
    first, again = (doqscan(*arguments, input="::1\n").stdout.split() for _ in range(2))
    assert first == again
    assert sorted(first) == sorted(
        f"{ip}:{port}" for ip in [*ips("127.0.0.0/30"), "[::1]"] for port in (852, 853)
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "no default target"),
        (("127.0.0.300",), "127.0.0.300"),
        (("127.0.0.1", "-b", "bad"), "bad:2"),
        (("127.0.0.1", "-p", "0"), "not a port"),
        (("127.0.0.1", "--shards", 2), "--seed"),
        (("127.0.0.1", "--sender", "packet"), "loopback"),
        (("127.0.0.1", "--interface", "absent0"), "absent0"),
        (("127.0.0.1", "--checkpoint", "bad"), "not a checkpoint"),
        (("127.0.0.1", "--checkpoint", "same", "-o", "same"), "file of their own"),
        (("127.0.0.1", "-o", "absent/out"), "cannot write"),
        (("--resume", "absent"), "cannot read"),
    ],
)
def test_bad_input_is_named_and_nothing_is_sent(doqscan, tmp_path, sealed, arguments, cause):
    (tmp_path / "bad").write_text("127.0.0.5\n127.0.0\n")
    with answering(silent) as hosts:
        done = doqscan("scan", *QUICK, *arguments, status=2)
    assert cause in done.stderr.splitlines()[-1]
    assert not hosts.arrivals


@pytest.mark.long
@pytest.mark.parametrize("format", ["csv", "json"])
def test_three_kills_lose_and_double_no_row(doqscan, tmp_path, sealed, format):
    """Replies take 0.3 s, so every kill has some in flight. The resumes run elsewhere, with no flags."""
    (tmp_path / "blocked").write_text("127.2.0.0/26\n")
    (tmp_path / "elsewhere").mkdir()
    checkpoint, out = tmp_path / "state", tmp_path / "out"
    first = (
        "-",
        *QUICK,
        "-r",
        400,
        "-b",
        "blocked",
        "--checkpoint",
        "state",
        "-o",
        "out",
        "--format",
        format,
    )
    with answering(delay=0.3) as hosts:
        for run, probes in enumerate((600, 250, 50)):
            arguments = ("--resume", checkpoint, "--senders", run) if run else first
            goal = len(hosts.arrivals) + probes
            with running(tmp_path / "elsewhere" if run else tmp_path, *arguments, input="127.2.0.0/22"):
                eventually(lambda goal=goal: len(hosts.arrivals) >= goal)
            with out.open("a") as file:
                file.write("127.2.0.1,a torn ro")
        doqscan("scan", "--resume", checkpoint, "-r", 1000, "-c", 1)
    written = json.loads(out.read_text()) if format == "json" else rows(out.read_text())
    expected = sorted(set(ips("127.2.0.0/22")) - set(ips("127.2.0.0/26")))
    assert sorted(row["ip"] for row in written) == expected
    assert sorted({ip for ip, _ in hosts.endpoints()}) == expected
    assert "is finished" in doqscan("scan", "--resume", checkpoint).stderr


@pytest.mark.long
def test_ctrl_c_keeps_rows_and_a_resume_appends_under_new_exclusions(doqscan, tmp_path, sealed):
    (tmp_path / "later").write_text("127.2.1.0/24\n")
    start = (
        "127.2.0.0/23",
        *QUICK,
        "-r",
        100,
        "-b",
        "-",
        "--checkpoint",
        "state",
        "--contact",
        "mailto:a@b.test",
    )
    with answering() as hosts, (tmp_path / "out").open("a") as out:
        with running(tmp_path, *start, input="127.2.0.0/25", stdout=out) as process:
            eventually(lambda: len(hosts.arrivals) > 20)
            os.killpg(process.pid, signal.SIGINT)
            assert process.wait(30) == 130
            assert "To go on: doqscan scan --resume state" in process.stderr.read()
        early = [row["ip"] for row in rows((tmp_path / "out").read_text())]
        assert early == [ip for ip, _ in hosts.endpoints()]
        assert "unfinished" in doqscan("scan", *start, status=2).stderr
        assert "keeps its --ports" in doqscan("scan", "--resume", "state", "-p", 1, status=2).stderr
        with running(tmp_path, "--resume", "state", "-b", "later", "-r", 1000, stdout=out) as process:
            assert process.wait(30) == 0
    everything = Counter(row["ip"] for row in rows((tmp_path / "out").read_text()))
    assert everything == Counter({*early, *ips("127.2.0.128/25")})
    later = hosts.arrivals[len(early) :]
    assert {arrival.ip for arrival in later} <= set(ips("127.2.0.128/25"))
    assert all(b"mailto:a@b.test" in arrival.payload for arrival in later)


def saved(path, targets, written=None, db=None):
    gate, inventory = GateSettings(allow_reserved=True), Location(db, path.parent / "home")
    checkpoint = Checkpoint(path, ScanSettings(targets), gate, inventory, written or Written("csv", None))
    with checkpoint.saving():
        pass


def test_a_long_hitlist_is_kept_beside_the_checkpoint(tmp_path):
    numbers = random.Random(1)
    targets = AddressSet.of(*(IPv6Address(0x20010DB8 << 96 | numbers.getrandbits(96)) for _ in range(5000)))
    saved(tmp_path / "state", targets)
    assert (tmp_path / "state").stat().st_size < 2000
    assert Checkpoint.load(tmp_path / "state").settings.targets == targets


def test_a_resume_refuses_what_it_cannot_carry_on(doqscan, tmp_path):
    state, out, targets = tmp_path / "state", tmp_path / "out", AddressSet.of("127.2.0.1")
    out.write_text("somebody else's file")
    saved(state, targets, Written("csv", str(out), rows=1, length=5, crc=1))
    assert "no longer holds" in doqscan("scan", "--resume", state, status=2).stderr
    assert out.read_text() == "somebody else's file"
    saved(state, targets, db="postgresql://scan:***@127.0.0.1/inventory")
    assert "give --db again" in doqscan("scan", "--resume", state, status=2).stderr
    state.write_text(json.dumps(json.loads(state.read_text()) | {"version": 2}))
    assert "format 2" in doqscan("scan", "--resume", state, status=2).stderr


@pytest.mark.long
def test_the_port_stays_quiet_after_a_kill_that_follows_an_exclusion(tmp_path, sealed):
    (tmp_path / "blocked").write_text("127.9.9.9\n")
    with (
        answering(silent) as hosts,
        running(tmp_path, "127.2.0.0/16", *QUICK, "-r", 50, "-b", "blocked") as scan,
    ):
        first = eventually(lambda: hosts.arrivals)[0]
        (tmp_path / "blocked").write_text(f"{first.ip}\n")
        eventually(lambda: len(hosts.arrivals) > 200)
        os.killpg(scan.pid, signal.SIGKILL)
    time.sleep(0.5)  # for its processes to go
    assert not refuses(first.source_port)


def test_the_plan_says_what_is_sent_beside_the_probes(doqscan):
    def plan(command, *more):
        return doqscan(command, "127.1.0.0/24", "--allow-reserved", "-r", "500", "--dry-run", *more).stderr

    watched, unwatched = plan("run"), plan("run", "--outage-wait", "0")
    assert "probed again: at most one a second" in watched and "probed again" not in unwatched
    assert "Verifying comes on top" in watched and "Verifying" not in plan("scan")
