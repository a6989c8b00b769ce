"""`doqscan measure` as a user runs it."""

import csv
import json
import re
import signal
import subprocess

import pytest

from doqscan.lab.population import population
from tests.doqscan.campaigns.queries.rig import printed
from tests.inventories import rows
from tests.lab import DOX, Host, serving
from tests.postgres import query

HOST = Host("127.53.72.1", ports=(8853,), protocols=DOX)
HIDDEN = [host for host in population() if host.kind == "ddr_only"]
NAMED = Host("127.53.72.2", protocols=DOX, needs_name=True)
HERE = ("--allow-reserved", "--timeout", 30)
FIELDS = """time vantage ip port protocol mode handshake_ms resolve_ms total_ms rtt_ms
    rcode resumed zero_rtt bytes failure"""


@pytest.fixture(scope="module")
def hosts(sealed):
    with serving([HOST, NAMED, *HIDDEN]):
        yield


async def test_each_sample_is_printed_and_stored_with_its_microseconds(hosts, doqscan, inventory):
    samples = printed(
        doqscan("measure", HOST.ip, *HERE, "--rounds", 2, "--vantage", "o'slo", "--format", "jsonl")
    )
    assert list(samples[0])[:15] == FIELDS.split()
    outcomes = {(s["protocol"], s["port"], s["failure"]) for s in samples}
    assert (
        len(samples) == 12 and {("doq", 8853, None), ("dot", 853, None), ("doh3", 443, "refused")} < outcomes
    )
    assert any(re.search(r"\.\d{6}Z$", s["time"]) for s in samples)
    assert any(s["total_ms"] != round(s["total_ms"], 2) for s in samples if s["rcode"])
    stored = json.loads(doqscan("sql", "SELECT * FROM samples ORDER BY time", "--format", "json").stdout)
    assert stored == [sample | {"campaign_id": 1} for sample in samples]


async def test_the_summary_is_what_the_views_say(hosts, doqscan, inventory):
    done = doqscan("measure", f"{HOST.ip}:8853", *HERE, "--rounds", 4, "--protocols", "doq,dot,do53_udp,doh3")
    summary = list(csv.DictReader(done.stdout.splitlines()))
    assert [row["protocol"] for row in summary] == ["do53_udp", "doq", "doh3", "dot"]
    columns = (
        "samples failed other_rcode disturbed resumed zero_rtt handshake_ms resolve_ms total_ms total_p95_ms"
    )
    for row in summary:
        view = await inventory.pool.fetchrow(
            "SELECT * FROM latency_by_protocol WHERE protocol = $1", row["protocol"]
        )
        for name in columns.split():
            assert float(row[name] or -1) == pytest.approx(
                float(-1 if view[name] is None else view[name]), abs=0.002
            )


def test_the_summary_of_a_reused_connection_has_the_cost_per_query(hosts, doqscan, database_url):
    done = doqscan("measure", HOST.ip, *HERE, "--mode", "reused", "--protocols", "dot", "--format", "json")
    [row] = json.loads(done.stdout)
    assert row["samples"] == 100 and row["average_1_ms"] > 0 and row["average_10_ms"] > 0
    costs = query(database_url, "SELECT queries, average_ms::float8 FROM cost_per_query ORDER BY 1")
    assert [tuple(cost.values()) for cost in costs] == [(n, row[f"average_{n}_ms"]) for n in (1, 10, 100)]


@pytest.mark.long
def test_a_saved_set_is_reached_as_verification_found_it(hosts, doqscan, database_url):
    endpoints = [f"{host.ip}:853" for host in (NAMED, *HIDDEN)]
    doqscan("verify", *endpoints, *HERE, "-o", "found.jsonl")
    doqscan("import", "found.jsonl", "--verified", "--date", "2026-01-05")
    doqscan("targets", "--save", "picked")
    samples = printed(doqscan("measure", "--targets", "picked", *HERE, "--format", "jsonl"))
    assert {(s["ip"], s["protocol"], s["rcode"]) for s in samples} == {
        (host.ip, protocol, "NOERROR") for host in (NAMED, *HIDDEN) for protocol in ("doq", *host.protocols)
    }
    assert HIDDEN[0].dot_port in {s["port"] for s in samples} - {853}
    insisting = doqscan("measure", "--targets", "picked", *HERE, "--protocols", "doh3", "--format", "jsonl")
    assert (NAMED.ip, "refused") in {(s["ip"], s["failure"]) for s in printed(insisting)}


@pytest.mark.long
@pytest.mark.parametrize(("stop", "status"), [("interrupt", 130), ("cancel", 0)])
async def test_a_stopped_measurement_has_stored_all_that_it_printed(hosts, doqscan, inventory, stop, status):
    arguments = [HOST.ip, *map(str, HERE), "--protocols", "do53_udp", "--rounds", "2000", "--every", "0.05"]
    with subprocess.Popen(
        ["doqscan", "measure", *arguments, "--format", "jsonl"], stdout=subprocess.PIPE
    ) as run:
        lines = [run.stdout.readline() for _ in range(3)]
        run.send_signal(signal.SIGINT) if stop == "interrupt" else doqscan("measure", "--cancel", 1)
        lines += run.stdout.readlines()
    assert run.returncode == status and len(lines) < 2000
    assert await rows(inventory, "SELECT count(*) FROM samples") == [(len(lines),)]


@pytest.mark.long
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "give one of these"),
        ("127.0.0.1 --targets x", "give one of these"),
        ("--targets nothing", "no target set is saved as 'nothing'"),
        ("-i -", "no address"),
        ("127.0.0.256", "127.0.0.256"),
        ("127.0.0.1 --every soon", "not a duration"),
        ("127.0.0.1 --vantage a --vantage b", "--distribute"),
        ("127.0.0.1 --distribute", "needs a --vantage"),
        ("127.0.0.1 --vantage=\x1b --allow-reserved", "printable"),
        ("--cancel 99999999999999999999", "there is no campaign"),
    ],
)
def test_bad_input_gets_one_clear_error(doqscan, database_url, arguments, words):
    assert words in doqscan("measure", *arguments.split(), status=2).stderr.splitlines()[-1]


def test_a_row_for_each_resolver_has_its_own_counts_and_medians(hosts, doqscan, database_url):
    absent = "127.53.72.10"
    flags = ("--protocols", "doq,do53_tcp", "--rounds", 3, "--max-lag", 60000, "--format", "jsonl")
    found = printed(
        doqscan(
            "measure", absent, NAMED.ip, HOST.ip, "--sni", "dns.lab.test", *HERE, *flags, "--per-resolver"
        )
    )
    assert [(row["ip"], row["protocol"], row["samples"], row["failed"]) for row in found] == [
        (ip, protocol, 3, 3 * (ip == absent))
        for ip in (HOST.ip, NAMED.ip, absent)
        for protocol in ("do53_tcp", "doq")
    ]
    medians = "SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY total_ms) AS ms FROM samples"
    stored = query(database_url, f"{medians} GROUP BY ip, protocol ORDER BY ip, protocol")
    assert [row["total_ms"] for row in found] == pytest.approx([row["ms"] for row in stored], abs=0.001)
