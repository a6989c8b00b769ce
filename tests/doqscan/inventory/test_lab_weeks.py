"""Eight weeks of real runs in the lab, after which every view must equal what the lab's truth implies."""

import json
import os
import signal
import subprocess
import time
from collections import defaultdict
from ipaddress import ip_address

import pytest

from doqscan.inventory.server import keeper
from doqscan.lab.population import population
from scanner.quic import DOQ_PORTS
from tests.inventories import ADOPTION, week
from tests.lab import CA_FILE, Host, read_truth, serving
from tests.postgres import query
from tests.waiting import eventually
from verifier.record import OTHER_PROTOCOLS

pytestmark = pytest.mark.long

HOSTS = 30
ADDRESSES = sorted({host.ip for number in range(8) for host in population(HOSTS, 0, number)}, key=ip_address)
LOWER, UPPER = ADDRESSES[: len(ADDRESSES) // 2], ADDRESSES[len(ADDRESSES) // 2 :]
PLACES = {
    ip: [("DE", "EU", 64500), ("FR", "EU", 64501), ("JP", "AS", 64501)][n % 3]
    for n, ip in enumerate(ADDRESSES)
}
PROBES = ("zero", "initial")


class Study:
    """Runs the scans, and keeps beside the inventory what each must have seen."""

    def __init__(self, url, folder):
        self.url, self.folder = url, folder
        self.replied = defaultdict(dict)  # by week and endpoint: its line of the truth
        self.covered = defaultdict(set)  # by week: the endpoints of finished scans
        self.opted_out = set()
        table = "".join(f"{ip}\t{ip}\t{asn}\t{country}\tLab\n" for ip, (country, _, asn) in PLACES.items())
        (folder / "geo.tsv").write_text(table)

    def run(self, number, *more, addresses=ADDRESSES, ports=DOQ_PORTS, interrupt=False):
        lab = ["doqscan", "lab", "--hosts", HOSTS, "--week", number, "--truth", "truth.jsonl", "--"]
        run = ["doqscan", "run", *addresses, "-p", ",".join(map(str, ports)), "--date", week(number), *more]
        options = [
            "--allow-reserved",
            "--geo",
            "geo.tsv",
            "--ca-file",
            CA_FILE,
            "-c",
            200 if interrupt else 1,
        ]
        command = list(map(str, lab + run + options))
        with subprocess.Popen(command, cwd=self.folder, start_new_session=True) as process:
            try:
                if interrupt:
                    self._await_records(number, process)
                    os.killpg(process.pid, signal.SIGINT)
                assert process.wait(120) == (130 if interrupt else 0)
            finally:
                process.kill()
        scanned = {(ip, port) for ip in set(addresses) - self.opted_out for port in ports}
        self.replied[number] |= {end: line for end, line in self._responders().items() if end in scanned}
        if not interrupt:
            self.covered[number] |= scanned

    def _responders(self):
        lines = read_truth(self.folder / "truth.jsonl")
        return {
            (line["ip"], line["port"]): line for line in lines if set(line["lab"]["probes"]) & set(PROBES)
        }

    def _await_records(self, number, process):
        deadline = time.monotonic() + 100
        sql = "SELECT count(*) FROM verifications WHERE week = $1"
        while not (stored := query(self.url, sql, week(number))[0]["count"]) or stored < len(
            self._responders()
        ):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)

    def verified(self, number):
        return {end: line for end, line in self.replied[number].items() if line["status"] != "failed"}

    def having(self, number, test=bool):
        return {ip for (ip, _), line in self.verified(number).items() if test(line)}

    def churn(self, number):
        now, before = self.having(number), self.having(number - 1)
        unscanned = {end[0] for end in self.verified(number - 1).keys() - self.covered[number]} - now
        return now - before, now & before, before - now - unscanned, unscanned

    def view(self, sql):
        return [tuple(row.values()) for row in query(self.url, sql)]


def supports(protocol):
    return lambda line: line["protocols"][protocol]["status"] in ("answered", "resolves")


def check_adoption_and_churn(study):
    expected = []
    for n in range(8):
        protocols = [len(study.having(n, supports(name))) for name in OTHER_PROTOCOLS]
        dox = len(study.having(n, lambda line: line["dox"]))
        complete = bool(study.covered[n]) and study.churn(n)[3] <= study.opted_out
        responders = len({ip for ip, _ in study.replied[n]})
        expected.append((week(n), responders, len(study.having(n)), *protocols, dox, complete))
    assert study.view(ADOPTION) == expected
    assert [row[-1] for row in expected] == [True, True, False, False, True, False, True, True]
    churn = [(week(n), *map(len, study.churn(n))) for n in range(8)]
    assert study.view("SELECT week, appeared, stayed, gone, not_rescanned FROM churn_weekly") == churn
    assert all(any(column) for column in zip(*churn, strict=True))


def check_breakdowns(study):
    keys = {
        "port": lambda line: [line["port"]],
        "version": lambda line: [line["quic_version"]],
        "alpn": lambda line: [line["alpn"]],
        "country": lambda line: [PLACES[line["ip"]][0]],
        "continent": lambda line: [PLACES[line["ip"]][1]],
        "asn": lambda line: [PLACES[line["ip"]][2]],
        "probe": lambda line: set(line["lab"]["probes"]) & set(PROBES),
    }
    for name, values in keys.items():
        groups = defaultdict(set)
        for n in range(8):
            for line in study.verified(n).values():
                for value in values(line):
                    groups[n, value].add(line["ip"])
        expected = {
            (week(n), key, len(ips), len(ips) / len(study.having(n))) for (n, key), ips in groups.items()
        }
        found = study.view(
            f"SELECT week, {name}, resolvers, share FROM adoption_by_{name} WHERE resolvers > 0"
        )
        assert set(found) == expected, name


def check_features_and_operators(study):
    features = [
        lambda line: line["status"] == "resolves",
        lambda line: line["resumption"],
        lambda line: line["zero_rtt"],
        lambda line: line["certificate"]["trusted"],
        lambda line: line["lab"]["ddr"],
    ]
    assert study.view("SELECT resolves, resumption, zero_rtt, trusted, ddr FROM features_weekly") == [
        tuple(len(study.having(n, feature)) for feature in features) for n in range(8)
    ]
    operators = defaultdict(set)
    for line in study.verified(7).values():
        operators[line["certificate"]["sha256"]].add(ip_address(line["ip"]))
    assert {key: set(ips) for key, ips in study.view("SELECT certificate, ips FROM operators")} == operators
    details = "SELECT host(ip), port, versions, alpns, framing, retry, names FROM resolver_details"
    assert sorted(study.view(details)) == sorted(
        (*end, line["versions"], line["alpns"], line["framing"], line["retry"], line["certificate"]["names"])
        for end, line in study.verified(7).items()
    )


def check_resolvers(study):
    first, expected = {}, {}
    for n in range(8):
        for end, line in study.verified(n).items():
            session = line["status"], line["quic_version"], line["alpn"]
            support = [supports(name)(line) for name in OTHER_PROTOCOLS]
            seen = first.setdefault(end, week(n)), week(n)
            expected[end] = (*end, *session, *support, line["dox"], *PLACES[end[0]], *seen)
    sql = """SELECT host(ip), port, status, quic_version, alpn, do53_udp, do53_tcp, dot, doh, doh3, dox,
                    country, continent, asn, week_of(first_seen) AS first, week_of(last_seen) AS last
             FROM resolvers"""
    assert sorted(study.view(sql)) == sorted(expected.values())


@pytest.mark.interop
@pytest.mark.timeout(600)
def test_every_view_equals_the_truth_after_eight_weeks(
    sealed, debian_postgres, doqscan, tmp_path, monkeypatch
):
    study = Study(debian_postgres.new_database(), tmp_path)
    monkeypatch.setenv("DOQSCAN_DB", study.url)
    study.run(0)
    study.run(1)
    study.run(2, interrupt=True)
    doqscan("enrich", "geo.tsv")
    study.run(3, addresses=LOWER)
    study.run(4)
    study.run(5, ports=[853])
    study.run(6)
    study.run(6, "--vantage", "elsewhere", addresses=UPPER)
    study.opted_out.add(min(study.having(6)))
    doqscan("optout", "add", *study.opted_out)
    study.run(7)

    for check in (check_adoption_and_churn, check_breakdowns, check_features_and_operators, check_resolvers):
        check(study)
    picked = study.having(7, lambda line: line["dox"] and line["status"] == "resolves")
    assert doqscan("targets", "--format", "list").stdout.split() == sorted(picked, key=ip_address)
    exported = doqscan("export", "--week", week(6), "--format", "list").stdout.split()
    assert exported == sorted(study.having(6) - study.opted_out, key=ip_address)


@pytest.mark.parametrize("format", ["csv", "jsonl", "table"])
def test_what_verify_prints_can_be_imported(sealed, database_url, doqscan, format):
    with serving([Host("127.53.0.1", protocols=frozenset({"dot"}))]):
        doqscan(
            "verify", "127.53.0.1:853", "127.53.0.2:853", "--allow-reserved", "--format", format, "-o", "out"
        )
    doqscan("import", "out", "--date", week(0), "--verified")
    (row,) = json.loads(doqscan("export", "--format", "json").stdout)
    assert (row["ip"], row["port"], row["status"]) == ("127.53.0.1", 853, "resolves")
    if format != "table":
        assert (row["dot"], row["doh"], row["trusted"], row["resumption"]) == (True, False, False, True)


def test_a_run_outlives_kill_9_of_the_embedded_server(sealed, doqscan, home):
    server = keeper.Server(home / "postgres", home / "server")
    hosts = [Host(f"127.53.0.{n}") for n in range(1, 21)]
    run = "doqscan run 127.53.0.0/24 --allow-reserved -p 853 --probe initial --rate 60 -c 1 --protocols doq"
    url = doqscan("db", "start").stdout.strip()
    with serving(hosts), subprocess.Popen(run.split()) as process:
        try:
            eventually(lambda: query(url, "TABLE responders"))
            assert process.poll() is None
            os.kill(server.process_id(), signal.SIGKILL)
            assert process.wait(120) == 0
        finally:
            process.kill()
            doqscan("db", "stop")
    assert doqscan("export", "--format", "list").stdout.split() == [host.ip for host in hosts]
    assert doqscan("sql", "SELECT complete FROM adoption_weekly").stdout == "complete\ntrue\n"
