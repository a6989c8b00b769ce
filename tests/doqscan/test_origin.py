"""Everything leaves from the address of -S, and a public scan says who is behind it."""

import json
import re
import shlex
from pathlib import Path

import dns.message
import dns.query
import pytest

from blocklists.errors import InputError
from blocklists.gate import Gate
from blocklists.origin import is_example, parse_sources
from blocklists.sets import AddressSet
from doqscan.jobs.job import Job
from scanner.settings import ScanSettings
from tests.commands import started, value
from tests.doqscan.stub.rig import free_port
from tests.lab import CA_FILE, EVERYTHING, Host, serving
from tests.names import name_server
from tests.waiting import eventually
from tests.wire import watching_loopback
from verifier.contact import ContactRule

pytestmark = pytest.mark.usefixtures("sealed")

ROOT = Path(__file__).parents[2]
LAB, OURS, NOT_OURS = "127.53.0.0/24", "127.7.7.7", "192.0.2.9"
HOSTS = [Host("127.53.0.1", protocols=EVERYTHING, ddr=True, fast_open=True), Host("127.53.0.2", retry=True)]
HERE = ("--allow-reserved", "-S", OURS)
REACHABLE = "https://192.0.2.10/"
# Only dry runs and refusals get these, and the tests' namespace has no route to them.
PUBLIC = "11.0.0.0/22"


@pytest.mark.long
@pytest.mark.parametrize("more", [(), ("--scout", "--workers", 2)])
def test_a_capture_of_weekly_holds_no_other_source_address(doqscan, more):
    with serving(HOSTS), watching_loopback() as wire:
        done = doqscan("weekly", LAB, *HERE, "-r", 0, "-c", 0.5, "--audit", "--format", "json", *more)
    assert json.loads(done.stdout)[0]["dox"] == 1
    assert wire.sources_of(LAB) == {OURS}


@pytest.mark.long
@pytest.mark.parametrize("command", ["scan", "run", "verify", "check", "measure"])
def test_each_command_sends_from_it(doqscan, command):
    with serving(HOSTS[:1]), watching_loopback() as wire:
        more = {"scan": ("-c", 0.3), "run": ("-c", 0.3), "check": ("--ca-file", CA_FILE)}.get(command, ())
        target = HOSTS[0].ip + "#dns.lab.test" * (command == "check")
        doqscan(command, target, "-p", 853, *HERE, *more)
    assert wire.sources_of(LAB) == {OURS}


@pytest.mark.long
def test_so_do_the_stub_and_its_look_ups(tmp_path):
    log, port = tmp_path / "log", free_port()
    with (
        serving(HOSTS[:1]),
        name_server({"dns.lab.test": [HOSTS[0].ip]}) as names,
        watching_loopback() as wire,
    ):
        flags = ("--listen", f"[::1]:{port}", "--resolver", names.at, "--ca-file", CA_FILE, *HERE)
        with started("stub", "--upstream", "tls://dns.lab.test", *flags, log=log):
            eventually(lambda: "listening on" in log.read_text())
            assert dns.query.udp(dns.message.make_query("a.example.test", "A"), "::1", 20, port).answer
    assert (wire.sources_of(LAB), wire.sources_of("127.0.0.1")) == ({OURS}, {OURS})


@pytest.mark.long
def test_a_worker_sends_from_its_own_and_not_from_the_coordinators(
    doqscan, database_url, tmp_path, monkeypatch
):
    monkeypatch.setenv("DOQSCAN_DB", database_url)
    with serving(HOSTS), watching_loopback() as wire, started("worker", "-S", OURS, log=tmp_path / "log"):
        flags = ("--allow-reserved", "-S", NOT_OURS, "--distribute", "--shards", 2, "-r", 0, "-c", 0.5)
        assert json.loads(doqscan("weekly", LAB, *flags, "--format", "json").stdout)[0]["doq"] == 2
    assert wire.sources_of(LAB) == {OURS}


@pytest.mark.long
@pytest.mark.parametrize(("command", "state"), [("scan", "state"), ("run", "1")])
def test_a_resume_keeps_it_unless_it_is_given_another(doqscan, command, state):
    kept = ("--checkpoint", state) if command == "scan" else ()
    doqscan(command, LAB, *HERE, "-r", 20, "-t", 0.2, "-c", 0, *kept)
    for more, source in (((), OURS), (("-S", "127.8.8.8"), "127.8.8.8")):
        with watching_loopback() as wire:
            doqscan(command, "--resume", state, *more)
        assert wire.sources_of(LAB) == {source}


def test_the_address_in_a_stored_scan_binds_its_connections_too():
    job = Job(ScanSettings(AddressSet(), source_ip=OURS))
    assert (job.gate.source_ip, job.scan.source_ip) == (OURS, None)


@pytest.mark.long
def test_it_takes_one_for_each_family(doqscan):
    hosts, both = [HOSTS[1], Host("::1")], (HOSTS[1].ip, "::1", "-p", 853, "--format", "json")
    with serving(hosts), watching_loopback() as wire:
        assert json.loads(doqscan("run", *both, *HERE, "-S", "::1", "-c", 0.5).stdout)[0]["resolvers"] == 2
        records = json.loads(doqscan("verify", *both, *HERE, "--protocols", "doq", "--timeout", 0.3).stdout)
    assert wire.sources_of(LAB) == {OURS}
    lacking = "--source-ip has no IPv6 address; give it once for each family that you send to"
    assert {each["ip"]: each["detail"] for each in records} == {HOSTS[1].ip: None, "::1": lacking}
    assert lacking in doqscan("scan", *both, *HERE, status=2).stderr


@pytest.mark.parametrize(
    ("given", "error"),
    [
        (["127.0.0.2", "127.0.0.3"], "one IPv4 address, not 127.0.0.2 and 127.0.0.3"),
        ("::1, fd00::1", "one IPv6 address"),
        ("0.0.0.0", "single host"),
        ("ff02::1", "single host"),
        ("scan.example.org", "--source-ip: .*not an IP address"),
    ],
)
def test_no_source_address_silently_cancels_another(given, error):
    with pytest.raises(InputError, match=error):
        parse_sources(given)


@pytest.mark.parametrize("source", [NOT_OURS, "127.255.255.255", "fd00::9", "fe80::1"])
def test_an_address_from_which_no_connection_can_leave_is_refused(source):
    with pytest.raises(InputError, match=f"no connection can leave from {source}"):
        Gate(source_ip=source).require_source_ips()


@pytest.mark.long
@pytest.mark.parametrize(
    "command",
    [
        *([name, HOSTS[0].ip] for name in ("run", "weekly", "verify", "check", "measure")),
        ["verify", "a.test", "--resolver", HOSTS[0].ip],
        ["stub", "--upstream", HOSTS[0].ip],
        ["worker"],
    ],
    ids=" ".join,
)
def test_each_command_refuses_it_before_anything_is_sent(doqscan, database_url, command):
    with watching_loopback() as wire:
        done = doqscan(*command, "--allow-reserved", "-S", NOT_OURS, "--db", database_url, status=2)
    assert f"no connection can leave from {NOT_OURS}" in done.stderr
    assert (wire.times_to(LAB), value(database_url, "SELECT count(*) FROM scans")) == ([], 0)


@pytest.mark.parametrize(("source", "status", "result"), [(OURS, 0, "warning"), (NOT_OURS, 1, "failed")])
def test_doctor_checks_it(doqscan, source, status, result):
    checks = json.loads(doqscan("doctor", "-S", source, "--format", "json", status=status).stdout)
    assert [(each["check"], each["status"]) for each in checks if source in each["detail"]] == [
        ("ipv4 source", result)
    ]


def test_the_information_page_announces_it_if_it_is_public(doqscan, tmp_path):
    doqscan(
        "page", "page", "--contact", REACHABLE, "-S", "11.0.0.9", "-S", "fd00::9", "--source-address", LAB
    )
    assert re.findall("<li><code>(.*)</code>", (tmp_path / "page/index.html").read_text()) == [
        LAB,
        "11.0.0.9",
    ]


@pytest.mark.parametrize(
    ("contact", "expected"),
    [
        ("https://scan.example.org/", True),
        ("http://EXAMPLE.COM.:8080?a=b", True),
        ("https://user@www.example.net#top", True),
        ("https://scan.example", True),
        ("https://scan.lab.test/", True),
        ("https://a.invalid/", True),
        ("http://localhost/", True),
        ("mailto:optout@example.org?subject=hello", True),
        ("Opt-outs <optout@mail.example.com>", True),
        ("https://192.0.2.10/example.org", False),
        ("https://192.0.2.10/?to=a@example.org", False),
        ("https://example.org.arpa/", False),
        ("mailto:example.org@no-example.org.arpa", False),
        ("https://[2001:db8::1]/", False),
    ],
)
def test_nobody_is_reached_under_an_example_domain(contact, expected):
    assert is_example(contact) is expected


def test_an_example_contact_is_refused_at_the_first_public_address():
    with Gate(allow_reserved=True, contact="https://scan.example.org/") as gate:
        private, public = AddressSet.of("10.0.0.1", "11.0.0.1").addresses()
        (rule := ContactRule(gate)).count(private)
        with pytest.raises(InputError, match="example domain"):
            rule.count(public)


def refusals(done):
    return re.findall(r"warning: a real run would be refused: (.*)", done.stderr)


NAMES = ("--operator", "A research group", "--optout-email", "optout@192.0.2.10")
NO_ROUTE = "no target can be reached"


@pytest.mark.long
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (["scan", PUBLIC], ["needs --contact", NO_ROUTE]),
        (["run", PUBLIC, "--contact", "https://scan.example.org/"], ["example domain", NO_ROUTE]),
        (["run", LAB, "--allow-reserved", "-S", NOT_OURS], ["no connection can leave", "not an address of"]),
        (["weekly", PUBLIC, "--contact", REACHABLE], ["needs operator and optout_email", NO_ROUTE]),
        (["weekly", PUBLIC, "--contact", REACHABLE, *NAMES[:2]], ["needs optout_email", NO_ROUTE]),
        (
            ["weekly", PUBLIC, "--contact", REACHABLE, *NAMES[:3], "a@example.org"],
            ["no mail reaches", NO_ROUTE],
        ),
        (["weekly", PUBLIC, "--contact", REACHABLE, *NAMES], [NO_ROUTE]),
        (
            ["weekly", PUBLIC, "--config", ROOT / "ops/doqscan.toml"],
            ["example domain", "needs operator", NO_ROUTE],
        ),
        (["run", LAB, "--allow-reserved", "--geo", "absent"], ["absent: cannot read it"]),
        (["measure", "11.0.0.1", "--contact", "mailto:a@example.org"], ["example domain"]),
        (["stub", "--upstream", "11.0.0.1", "-S", NOT_OURS], ["no connection can leave"]),
    ],
)
def test_a_dry_run_says_what_a_real_run_refuses(doqscan, command, expected):
    said = refusals(doqscan(*command, "--dry-run"))
    assert len(said) == len(expected) and all(map(str.__contains__, said, expected))
    assert said[0] in doqscan(*command, status=1 if expected == [NO_ROUTE] else 2).stderr


def test_the_lab_needs_none_of_that(doqscan):
    flags = ("--config", ROOT / "ops/doqscan.toml", "--allow-reserved", "--dry-run")
    assert refusals(doqscan("weekly", LAB, *flags)) == []


@pytest.mark.long
def test_the_manuals_first_public_scan_runs_as_written(doqscan, tmp_path):
    (step,) = re.findall(r"^8\. .*?`doqscan (.*?)`", (ROOT / "docs/operations.md").read_text(), re.M | re.S)
    sample = (ROOT / "ops/doqscan.toml").read_text().replace("https://scan.example.org/", REACHABLE)
    (config := tmp_path / "doqscan.toml").write_text(sample)
    command = shlex.split(step.replace("/etc/doqscan/doqscan.toml", str(config)))
    done = doqscan(*command, "--dry-run", "--format", "json")
    assert json.loads(done.stdout)["probes"] == 1_000_000
    assert [each.partition(":")[0] for each in refusals(done)] == [NO_ROUTE]
    with serving(HOSTS):
        in_the_lab = [LAB if each == "0.0.0.0/0" else each for each in command]
        done = doqscan(*in_the_lab, "--allow-reserved", "-c", 0.5, "--format", "json")
    assert json.loads(done.stdout)[0]["resolvers"] == 2
