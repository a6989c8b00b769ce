import json
import subprocess

import pytest

from tests.commands import started, value
from tests.waiting import eventually

pytestmark = pytest.mark.interop

SEED = 791


def test_a_run_lists_exactly_knot_and_hickory(doqscan, real_servers):
    doqscan("run", "127.0.1.0/24", "--allow-reserved", "--query", "example.test")
    columns = ("ip", "port", "status", "quic_version", "alpn", "do53_udp", "do53_tcp", "dot", "doh", "dox")
    assert [
        tuple(map(row.get, columns)) for row in json.loads(doqscan("export", "--format", "json").stdout)
    ] == [
        ("127.0.1.1", 853, "answered", "v1", "doq", True, True, True, False, False),
        ("127.0.1.7", 8853, "answered", "v1", "doq", True, True, True, True, True),
    ]
    others = doqscan("sql", "SELECT ip, port, failure FROM verifications WHERE NOT verified").stdout
    assert others.splitlines()[1:] == ["127.0.1.4,8853,no_common_alpn"]


def nft(script):
    subprocess.run(["nft", "-f", "-"], input=script, text=True, check=True)


def test_a_first_run_finds_servers_whose_probes_were_dropped_in_an_outage(
    doqscan, real_servers, bundled_postgres, monkeypatch, tmp_path
):
    monkeypatch.setenv("DOQSCAN_DB", database := bundled_postgres.new_database())
    scan = ("127.0.1.0/25", "--allow-reserved", "-p", "853,8853", "--probe", "initial", "--seed", SEED)
    order = doqscan("scan", *scan, "--list-targets").stdout.split()
    caddy, *resolvers = (order.index(each) for each in ("127.0.1.4:8853", "127.0.1.1:853", "127.0.1.7:8853"))
    assert caddy < 40 and min(resolvers) > 100, "Caddy, the canary, must be probed first"
    log, drop = tmp_path / "log", "ip daddr 127.0.1.0/24 udp dport {853, 8853}"
    # The resolvers are cut off from the start, so only the probes that are sent again can find them.
    nft("add table ip outage; add chain ip outage cut { type filter hook input priority 0; }")
    nft(f"add rule ip outage cut {drop} ip daddr != 127.0.1.4 drop")
    try:
        with started("run", *scan, "-r", 60, "--query", "example.test", log=log) as run:
            eventually(lambda: value(database, "SELECT count(*) FROM responders"), 60)
            nft(f"add rule ip outage cut {drop} drop")
            eventually(lambda: "seems to be down" in log.read_text(), 60)
            nft("flush table ip outage")
            assert run.wait(120) == 0, log.read_text()
    finally:
        nft("delete table ip outage")
    assert doqscan("export", "--format", "list").stdout.split() == ["127.0.1.1", "127.0.1.7"]
    assert value(database, "SELECT complete FROM adoption_weekly") is True
