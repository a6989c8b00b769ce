"""`doqscan measure --via` as a user runs it, and what the views and the report make of it."""

import csv
import json
import zipfile

import pytest

from doqscan.lab.population import population
from doqscan.lab.proxies import HTTP, PROXIES, Proxy
from tests.doqscan.campaigns.queries.rig import printed, sample, store
from tests.doqscan.report.test_report import report
from tests.inventories import rows
from tests.lab import DOX, Host, serving

HOST = Host("127.53.76.1", protocols=DOX)
LOCKED = Proxy("socks5", "127.59.0.4", 1080, ("customer", "hunter2"))
VIA = {"method": "resumed, via proxy", "leg_ms": 100, "leg_spread_ms": 1, "leg_source": "tcp"}
HOSTILE = "<b>Far</b> & away"
DASH = "\N{EN DASH}"


@pytest.mark.long
async def test_each_proxy_is_a_vantage_point_and_no_password_is_kept(sealed, doqscan, inventory, tmp_path):
    wrong = LOCKED.url.replace("hunter2", "hunter3")
    (tmp_path / "proxies").write_text(f"{LOCKED.url} Nairobi\n{wrong} Lima\n")
    arguments = [HOST.ip, "--allow-reserved", "--timeout", 30, "--protocols", "DoQ,dot"]
    arguments += ["--via", HTTP.url, "--via-file", "proxies"]
    with serving([HOST], proxies=[HTTP, LOCKED]):
        done = doqscan("measure", *arguments, env={"DOQSCAN_VANTAGE": "this machine"})
    expected = [("Nairobi", "doq"), ("Nairobi", "dot"), (HTTP.url, "dot")]
    assert [(row["vantage"], row["protocol"]) for row in csv.DictReader(done.stdout.splitlines())] == expected
    assert f"left out at {HTTP.url}: doq." in done.stderr
    assert "2 measurements could not be made through Lima: the proxy rejects the password" in done.stderr
    assert await rows(inventory, "SELECT vantage, protocol FROM latency_by_vantage ORDER BY 1, 2") == expected
    progress = await rows(inventory, "SELECT method, vantage, samples FROM campaign_overview ORDER BY 3")
    assert progress == [(VIA["method"], *each) for each in (("Lima", 0), (HTTP.url, 1), ("Nairobi", 2))]
    doqscan("db", "backup", "backup.zip")
    with zipfile.ZipFile(tmp_path / "backup.zip") as backup:
        stored = b"".join(map(backup.read, backup.namelist())).decode()
    assert "Nairobi" in stored
    assert [word for word in ("hunter", "customer") if word in stored + done.stdout + done.stderr] == []


def test_the_lab_has_proxies_at_the_distance_that_was_asked_for(devices, doqscan, database_url):
    [host] = population(1)
    lab = ["lab", "--hosts", 1, "--delay", 10, "--proxy-delay", 50, "--"]
    arguments = [host.ip, "--allow-reserved", "--timeout", 30, "--protocols", "do53_tcp", "--format", "jsonl"]
    done = doqscan(*lab, "doqscan", "measure", *arguments, *(f"--via={proxy.url}" for proxy in PROXIES))
    found = {s["vantage"]: (s["rcode"], s["leg_ms"] > 48, s["raw_resolve_ms"] > 60) for s in printed(done)}
    assert found == {proxy.url: ("NOERROR", True, True) for proxy in PROXIES}


def test_a_dry_run_counts_every_proxy_that_is_not_excluded_and_looks_up_no_name(doqscan, home):
    urls = ["http://proxy.invalid", "socks5://8.0.0.2", "socks5://127.0.0.1"]  # only ever planned for
    done = doqscan("measure", "8.0.0.1", *(f"--via={url}" for url in urls), "--dry-run", "--format", "json")
    [plan] = json.loads(done.stdout)
    assert (plan["addresses"], plan["measurements"], plan["queries"]) == (1, 9, 18)
    assert "the proxy socks5://127.0.0.1:1080 is left out" in done.stderr and not home.exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--via ftp://me:hunter2@127.0.0.1", "only HTTP and SOCKS5"),
        ("--via-file http://hunter2@127.0.0.1", "takes a file"),
        ("--via http://me:hunter2@127.0.0.1 --distribute --vantage eu", "--distribute takes no proxy"),
        ("--via http://me:hunter2@127.0.0.1 --protocols doq", "no proxy is left"),
        ("--via-file - -b -", "standard input"),
        ("http://me:hunter2@127.0.0.1:3128", "error"),
    ],
)
def test_bad_input_gets_a_clear_error_without_the_password(doqscan, arguments, words):
    done = doqscan("measure", "127.0.0.1", "--allow-reserved", "--dry-run", *arguments.split(), status=2)
    assert words in done.stderr.splitlines()[-1] and "hunter2" not in done.stderr


async def test_estimates_stay_apart_in_the_views_and_have_a_section_of_the_report(inventory):
    far = VIA | {"vantage": HOSTILE, "leg_ms": 300, "leg_source": "headers", "exit_dns_ms": 12}
    await store(
        inventory,
        [
            sample(total=10, method="cold"),
            *(sample(host, total=ms, vantage="Lima", **VIA) for host, ms in ((1, 60), (2, 80))),
            sample(1, "do53_udp", 30, vantage="Lima", **VIA),
            sample(1, "do53_udp", -5, vantage="Lima", disturbed=True, **VIA),
            sample(1, "dot", 90, **far),
        ],
    )
    assert await rows(inventory, "SELECT * FROM proxy_vantages ORDER BY leg_ms") == [
        (VIA["method"], "Lima", 2, 4, 1, 3, 0, 100, 1, None),
        (VIA["method"], HOSTILE, 1, 1, 0, 1, 1, 300, 1, 12),
    ]
    assert await rows(inventory, "SELECT min(rtt_ms) FROM measured_paths") == [(30,)]
    page = await report(inventory)
    assert "1 sample of 1 resolver from 1 vantage point" in page.text
    assert sorted(page.table("at each exit")) == sorted(
        [["Lima", "30.0", "70.0", DASH], [HOSTILE, DASH, DASH, "90.0"]]
    )
    assert ["Lima", "resumed", "2", "3", "1", "100.0", "1.0", DASH] in page.table("The proxies")
