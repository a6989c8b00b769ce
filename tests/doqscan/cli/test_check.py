"""`doqscan check` as an operator and a monitoring system see it."""

import csv
import re
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from doqscan.cli.findings import plugin_line
from doqscan.lab.nonconforming import NONCONFORMING
from tests.lab import CA_FILE, Certificate, Host, serving
from verifier.conformance.catalogue import CHECKS

PLAIN, WARNS, FAILS = (
    f"{NONCONFORMING[kind].ip}#dns.lab.test" for kind in ("plain", "padding", "certificate")
)
HOSTILE = Host("127.53.0.1", certificate=Certificate("x", ("a|b=1\n\x1b[2J.lab.test",), trusted=False))
NOBODY = "127.53.0.3"


@pytest.fixture(scope="module", autouse=True)
def lab(sealed):
    with serving([*(NONCONFORMING[kind] for kind in ("plain", "padding", "certificate")), HOSTILE]):
        yield


@pytest.fixture
def check(doqscan):
    start = ("check", "--allow-reserved", "--ca-file", CA_FILE)
    return lambda *words, **more: doqscan(*start, *words, env={"COLUMNS": "110"}, **more)


def results(done):
    return {row["check"]: row["result"] for row in csv.DictReader(done.stdout.splitlines())}


def test_rows_and_the_exit_status(check, home):
    done = check(WARNS, "--skip", "ddr,Large-Answer")
    assert done.stdout.startswith("ip,port,check,result,detail,remedy,reference,name\n")
    others = {name: result for name, result in results(done).items() if result != "pass"}
    assert others == {"padding": "warn", "large_answer": "skip", "ddr": "skip"}
    assert done.stderr == "WARN dns.lab.test at 127.53.255.110:853: 1 warning, 19 passed, 2 skipped\n"
    check(WARNS, "--strict", "--gentle", status=1)
    assert not home.exists()


def test_a_person_reads_the_problems_first(check):
    lines = check(FAILS, "--format", "table", "--warn-days", 36500, status=1).stdout.splitlines()
    assert lines[0] == "FAIL dns.lab.test at 127.53.255.118:853: 1 failed, 1 warning, 20 passed"
    marks = [line.split()[:2] for line in lines if re.match(r"  \w", line)]
    assert marks[:3] == [["fail", "certificate"], ["warn", "expiry"], ["pass", "handshake"]]
    assert lines[2].endswith("not trusted: it is self-signed") and "--ca-file" in lines[3]
    assert len(lines) - lines.index("  pass  handshake      a DoQ session, as dns.lab.test") == 20


def test_nothing_listening_and_an_excluded_target_fail(check, doqscan):
    rows = list(csv.DictReader(check(NOBODY, status=1).stdout.splitlines()))
    assert {row["port"] for row in rows} == {"853"}
    assert [row["result"] for row in rows] == ["fail", *["skip"] * 21]
    done = doqscan("check", PLAIN, status=1)
    assert results(done)["handshake"] == "fail" and "every target is excluded" in done.stderr


@pytest.mark.parametrize(
    ("words", "status", "start"),
    [
        ([PLAIN], 0, "DOQ OK - dns.lab.test at 127.53.255.101:853: 18 passed, 4 skipped | fail=0;;;0 warn=0"),
        ([PLAIN, WARNS], 1, "DOQ WARNING - 2 endpoints: 1 warning, 35 passed, 8 skipped; dns.lab.test at"),
        ([HOSTILE.ip], 2, "DOQ CRITICAL - 127.53.0.1:853: 2 failed, 16 passed, 4 skipped; certificate: not"),
        ([PLAIN, "--skip", "pading"], 3, "DOQ UNKNOWN - --skip has no 'pading'; choose from answer, port"),
        (["--tiemout", 3], 3, "DOQ UNKNOWN - No such option"),
    ],
)
def test_nagios_gets_one_line_and_its_own_statuses(check, words, status, start):
    (line,) = check(*words, "--gentle", "--format", "nagios", status=status).stdout.splitlines()
    assert line.startswith(start) and line.isprintable()
    if status < 3:
        _, data = line.split(" | ")
        assert re.fullmatch(r"(\w+=\d+;;;0 ){4}time=[\d.]+s;;;0 days_left=[\d.]+;14:;0:", data)
        assert line.count("|") == 1


def test_a_servers_words_cannot_start_performance_data():
    assert plugin_line(2, "a|b=1\nc") == "DOQ CRITICAL - a/b=1 c"


def test_prometheus_gets_a_file_even_when_the_server_is_down(check, tmp_path):
    check(WARNS, NOBODY, "--gentle", "--format", "prometheus", "-o", "doq.prom", status=1)
    families = {
        each.name: each.samples
        for each in text_string_to_metric_families((tmp_path / "doq.prom").read_text())
    }
    success = {each.labels["ip"]: each.value for each in families["doqscan_check_success"]}
    assert success == {"127.53.255.110": 1, NOBODY: 0}
    problems = {
        (each.labels["ip"], each.labels["check"], each.labels["result"])
        for each in families["doqscan_check_result"]
        if each.value and each.labels["result"] in ("warn", "fail")
    }
    assert problems == {("127.53.255.110", "padding", "warn"), (NOBODY, "handshake", "fail")}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["127.53.0.0/27"], "more than 16 addresses need --gentle"),
        ([NOBODY, "--skip", "handshake"], "cannot leave out handshake"),
        ([NOBODY, "--large-query", "example.org/NOPE"], "is not a question such as"),
        ([PLAIN, "quic://gone.lab.test", "--resolver", NOBODY], "gone.lab.test has no address"),
    ],
)
def test_what_cannot_be_checked_is_refused(check, words, message):
    done = check(*words, status=2)
    assert message in done.stderr and not done.stdout


@pytest.mark.long
def test_the_manual_shows_a_real_run(doqscan):
    manual = (Path(__file__).parents[3] / "docs" / "checking.md").read_text()
    command, shown = re.search(r"```console\n\$ doqscan (.*?)\n(.*?)  \.\.\.\n```", manual, re.S).groups()
    words = command.replace("lab", "lab --hosts 0", 1).split()
    assert doqscan(*words, "--format", "table", status=1, env={"COLUMNS": "110"}).stdout.startswith(shown)
    assert re.findall(r"(?m)^\| `(\w+)` \|.*\| (?:fail|warn) \|", manual) == [each.name for each in CHECKS]
