"""The waiting campaigns, the configuration and the stub's pins of a release go on as they were."""

import csv
import json
import shutil
import signal

import dns.message
import dns.query
import pytest

from doqscan.lab.sites import SITES
from tests.commands import started, value
from tests.doqscan.stub.rig import free_port
from tests.lab import CA_FILE, DOX, EVERYTHING, Host, serving
from tests.postgres import query
from tests.released.releases import SECOND, THIRD
from tests.waiting import eventually

of_the_second = pytest.mark.parametrize("release", [SECOND], ids=[SECOND.commit])

RESOLVERS = [Host("127.53.0.1", protocols=EVERYTHING, zero_rtt=True), Host("127.53.0.2", protocols=DOX)]


def work(url, folder, vantage, rounds):
    """Runs a worker until that many rounds of its vantage point are finished."""
    finished = "SELECT count(finished) FROM campaign_rounds WHERE vantage = $1"
    with started("worker", "--db", url, "--vantage", vantage, "--ca-file", CA_FILE, log=folder / "log"):
        eventually(lambda: value(url, finished, vantage) == rounds)


@pytest.mark.long
@pytest.mark.parametrize(("release", "campaign"), [(SECOND, 4), (THIRD, 2)], ids=["9a1fbed", "b32fb47"])
def test_a_worker_takes_the_waiting_rounds_of_measure(sealed, released, folder, campaign):
    with serving(RESOLVERS):
        work(released, folder, "eu", rounds=2)
    taken = "SELECT round, host(ip), protocol, rcode, resumed FROM samples WHERE campaign_id = $1"
    assert sorted(tuple(row.values()) for row in query(released, taken, campaign)) == [
        (number, host.ip, protocol, "NOERROR", False)
        for number in (1, 2)
        for host in RESOLVERS
        for protocol in ("doq", "dot")
    ]


@of_the_second
@pytest.mark.interop
@pytest.mark.parametrize("postgres", ["debian"], indirect=True)
def test_a_worker_takes_the_waiting_page_loads(sealed, released, folder):
    with serving([*RESOLVERS, *SITES]):
        work(released, folder, "asia", rounds=1)
    taken = "SELECT url, protocol, failure, resumed FROM page_loads WHERE campaign_id = 5 ORDER BY protocol"
    assert [tuple(row.values()) for row in query(released, taken)] == [
        ("https://simple.example.test/", protocol, None, True) for protocol in ("doh", "doh", "doq", "doq")
    ]


@of_the_second
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("measure --targets spring", {"addresses": 2, "rounds": 2, "measurements": 8, "queries": 16}),
        ("pages simple.example.test --resolver 127.53.0.1", {"rounds": 1, "loads": 4, "navigations": 6}),
    ],
)
def test_the_configuration_plans_the_same_campaign(released, doqscan, command, expected):
    flags = ("--config", "doqscan.toml", "--db", released, "--dry-run", "--format=json")
    (plan,) = json.loads(doqscan(*command.split(), *flags).stdout)
    assert {key: plan[key] for key in expected} == expected


@pytest.mark.long
@of_the_second
def test_each_site_goes_to_its_pinned_upstream_without_a_race(sealed, folder, home):
    (home / "stub").mkdir(parents=True)
    shutil.copy(folder / "pins", home / "stub")
    port, log = free_port(), folder / "log"
    flags = ("--config", "doqscan.toml", "--ca-file", CA_FILE, "--race", 2, "-o", "upstreams.csv")
    with serving(RESOLVERS), started("stub", "--listen", f"127.0.0.1:{port}", *flags, log=log) as stub:
        eventually(lambda: "listening" in log.read_text())
        for number in range(8):
            question = dns.message.make_query(f"other.site{number}.test", "A")
            assert dns.query.tcp(question, "127.0.0.1", 30, port).answer
        stub.send_signal(signal.SIGINT)
        stub.wait(30)
    table = csv.DictReader((folder / "upstreams.csv").read_text().splitlines())
    assert [(row["upstream"], row["sites"], row["queries"], row["wins"]) for row in table] == [
        ("quic://127.53.0.1:853#dns.lab.test", "3", "3", "0"),
        ("tls://127.53.0.2:853#dns.lab.test", "5", "5", "0"),
    ]
