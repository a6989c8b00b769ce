"""`doqscan pages` with real Chromium: the rows, the gate, workers, real resolvers and the clean-up."""

import json
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from doqscan.lab.hosts import Web
from doqscan.lab.population import population
from doqscan.lab.sites import ADDRESSES, COMPLEX, SIMPLE, SITES
from tests.commands import started, value
from tests.doqscan.campaigns.queries.rig import printed
from tests.interop.real_servers import DNSDIST, HICKORY, KNOT, NAME
from tests.lab import CA_FILE, EVERYTHING, Certificate, Host, serving
from tests.postgres import query
from tests.processes import alive, descendants
from tests.waiting import eventually
from verifier.record import PROTOCOLS

pytestmark = [pytest.mark.interop, pytest.mark.parametrize("postgres", ["debian"], indirect=True)]

RESOLVER = Host("127.53.0.1", protocols=EVERYTHING, zero_rtt=True)
QUICK = ("--allow-reserved", "--loads", 1, "--format", "jsonl")
HERE = ("--resolver", RESOLVER.ip, "--protocols", "doq", "--ca-file", CA_FILE, *QUICK)


@pytest.fixture
def lab(sealed, database_url):
    with serving([RESOLVER, *SITES]):
        yield database_url


def test_both_pages_load_in_the_lab_with_no_further_flag(doqscan, database_url, devices, tmp_path):
    ip = next(host.ip for host in population(10) if host.protocols == EVERYTHING and host.zero_rtt)
    (tmp_path / "tranco.csv").write_text(f"1,{SIMPLE}\r\n2,{COMPLEX}\r\n3,third.example.test\r\n")
    in_lab = ("lab", "--hosts", 10, "--delay", 20, "--", "doqscan", "pages", "--resolver", ip, *QUICK)
    loads = printed(doqscan(*in_lab, "-i", "tranco.csv", "--top", 2))
    found = {(each["url"], each["protocol"]): each for each in loads}
    assert len(loads) == len(found) == 12
    for name, names in ((SIMPLE, 1), (COMPLEX, 12)):
        for protocol in PROTOCOLS:
            load = found[f"https://{name}/", protocol]
            expected = {"ip": ip, "failure": None, "names": names, "queries": 2 * names, "failed_requests": 0}
            expected |= {"resumed": "do53" not in protocol, "zero_rtt": protocol in ("doq", "doh3")}
            expected |= {"connections": int(protocol != "do53_udp"), "final_url": load["url"]}
            assert {field: load[field] for field in expected} == expected
            # The timed load paid for the handshakes: they were not made beforehand.
            trips = {"do53_tcp": 2, "dot": 3, "doh": 3}.get(protocol, 1)
            assert 20 * trips <= load["dns_ms"] < load["plt_ms"]
    stored = query(database_url, "SELECT url, protocol, plt_ms FROM page_loads")
    assert {(row["url"], row["protocol"]): row["plt_ms"] for row in stored} == {
        key: load["plt_ms"] for key, load in found.items()
    }
    assert doqscan("report", "-o", "report.html").stderr == "wrote report.html\n"


def test_opted_out_addresses_in_answers_are_withheld(doqscan, lab):
    doqscan("optout", "add", ADDRESSES[SIMPLE], ADDRESSES[f"logo.{COMPLEX}"])
    loads = {load["url"]: load for load in printed(doqscan("pages", SIMPLE, COMPLEX, *HERE, "--no-0rtt"))}
    simple, complex = loads[f"https://{SIMPLE}/"], loads[f"https://{COMPLEX}/"]
    assert (simple["failure"], simple["plt_ms"]) == ("excluded", None)
    assert simple["detail"] == f"{SIMPLE} is at {ADDRESSES[SIMPLE]}, which is excluded"
    assert (complex["failure"], complex["withheld"], complex["failed_requests"]) == (None, 1, 1)
    assert (complex["resumed"], complex["zero_rtt"]) == (True, False)


def test_a_worker_runs_the_rounds_and_keeps_the_coordinators_blocklist(doqscan, lab, tmp_path):
    (tmp_path / "block.txt").write_text(ADDRESSES[COMPLEX])
    there = ("--distribute", "--vantage", "far", "--rounds", 2, "-b", "block.txt")
    doqscan("pages", SIMPLE, COMPLEX, *HERE, *there)
    (tmp_path / "block.txt").unlink()
    with started("worker", "--vantage", "far", "--ca-file", CA_FILE, log=tmp_path / "log"):
        eventually(lambda: value(lab, "SELECT count(finished) = 2 FROM campaign_rounds"), 120)
    rows = query(lab, "SELECT vantage, round, url, failure FROM page_loads ORDER BY round, url")
    assert [tuple(row.values()) for row in rows] == [
        ("far", number, f"https://{name}/", failure)
        for number in (1, 2)
        for name, failure in ((COMPLEX, "excluded"), (SIMPLE, None))
    ]


@pytest.mark.parametrize("how", ["Ctrl-C", "kill -9", "kill -9 of the group"])
def test_no_process_and_no_profile_outlives_the_command(lab, how):
    command = ["doqscan", "pages", SIMPLE, *map(str, HERE), "--loads", "100"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, start_new_session=True, text=True, **pipes) as process:
        try:
            assert json.loads(process.stdout.readline())["failure"] is None
            family = descendants(process.pid)
            [profile] = set(re.findall(r"--user-data-dir=(\S+)", " ".join(family.values())))
            assert Path(profile).is_dir()
            send = os.kill if how == "kill -9" else os.killpg
            send(process.pid, signal.SIGINT if how == "Ctrl-C" else signal.SIGKILL)
            status = process.wait(30)
        finally:
            process.kill()
        if how == "Ctrl-C":
            assert (status, alive(family)) == (130, set())
            assert value(lab, "SELECT count(*) FROM page_loads") == 1 + len(process.stdout.readlines())
        eventually(lambda: not alive(family))
        assert "Traceback" not in process.stderr.read()
    assert not Path(profile).parent.exists()


def test_real_resolvers_resume_their_sessions(doqscan, database_url, real_servers):
    page = Host(
        "127.0.9.9", ports=(), protocols={"doh"}, web=Web.ALWAYS_OK, certificate=Certificate.of(SIMPLE)
    )
    found = {}
    with serving([page]):
        for resolver, protocols in ((KNOT, "doq,dot"), (f"{HICKORY}:8853", "doq"), (DNSDIST, "doh")):
            flags = ("--resolver", resolver, "--protocols", protocols, "--ca-file", CA_FILE, "--sni", NAME)
            for load in printed(doqscan("pages", SIMPLE, *flags, *QUICK)):
                found[load["ip"], load["protocol"]] = (load["detail"], load["resumed"], load["connections"])
    pairs = [(KNOT, "doq"), (KNOT, "dot"), (HICKORY, "doq"), (DNSDIST, "doh")]
    assert found == dict.fromkeys(pairs, (None, True, 1))
