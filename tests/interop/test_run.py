import json
import subprocess

import pytest

from tests.commands import started, value
from tests.scanner.hosts import answering, negotiation
from tests.waiting import eventually

pytestmark = pytest.mark.interop

SEED = 2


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
    scan = ("127.0.1.0/25", "--allow-reserved", "--probe", "initial", "--seed", SEED)
    order = doqscan("scan", *scan, "--list-targets").stdout.split()
    assert max(map(order.index, ("127.0.1.1:853", "127.0.1.7:8853"))) < 120, (
        "they must be probed in the outage"
    )
    log, cut = tmp_path / "log", sum(each.endswith(":784") for each in order[:180])

    def crowd(arrival):
        """On port 784. That it replies only from halfway on is what shows the outage."""
        return [negotiation(arrival.payload, [0xFACEB002])] * (len(hosts.arrivals) > cut)

    nft("add table ip outage; add chain ip outage cut { type filter hook input priority 0; }")
    nft("add rule ip outage cut ip daddr 127.0.1.0/24 udp dport {853, 8853} drop")
    try:
        with (
            answering(crowd, ports=(784,)) as hosts,
            started(
                "run", *scan, "-r", 60, "--query", "example.test", "--survey", "resolvers", log=log
            ) as run,
        ):
            eventually(lambda: len(hosts.arrivals) > cut - 10, 60)
            nft("flush table ip outage")
            assert run.wait(120) == 0 and "sweeping again" in log.read_text(), log.read_text()
    finally:
        nft("delete table ip outage")
    assert doqscan("export", "--format", "list").stdout.split() == ["127.0.1.1", "127.0.1.7"]
    assert value(database, "SELECT complete FROM adoption_weekly") is True
