"""A run's count under loss, outages and crowds of non-resolvers."""

import asyncio
import json
import random
import signal
import time
from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime
from ipaddress import ip_address

import pytest

from blocklists.gate import Gate
from doqscan.jobs.backlog import Rank
from doqscan.jobs.intake import CROWD
from doqscan.jobs.verifying import VerifyQueue
from doqscan.lab.block import Answer, Block
from doqscan.lab.servers.quic import QuicListener
from tests.commands import started, value
from tests.doqscan.jobs.test_pipeline import CHURN, job, run
from tests.doqscan.jobs.test_verifying import OVER
from tests.inventories import record, rows, scan, week
from tests.lab import Host, Link, serving
from tests.postgres import query
from tests.scanner.hosts import answering, handshaking
from tests.verifier.servers import UdpServer, answer_to, listening
from tests.waiting import eventually
from tests.wire import watching_loopback
from verifier.clients.doq import DoqClient
from verifier.record import Record, Status
from verifier.settings import VerifySettings
from verifier.target import Target

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("sealed")]

HOSTS = [Host(f"127.53.0.{n}") for n in range(1, 256, 4)]
QUICK = {"protocols": ("doq",), "timeout": 1}
FLAGS = ("--allow-reserved", "--basic", "--protocols", "doq", "-p", 853, "--probe", "initial", "-c", 0.5)
VERDICTS = "SELECT failure, count(*) FROM verifications WHERE scan_id = $1 GROUP BY 1 ORDER BY 1"


@pytest.mark.usefixtures("devices")
async def test_loss_makes_no_known_resolver_gone_and_a_departure_still_is(inventory):
    await scan(inventory, 0, [host.ip for host in HOSTS], probes=["zero"])
    # Chance may spare every probe, so three hosts ignore theirs.
    hosts = [replace(host, answers_zero=n >= 3) for n, host in enumerate(HOSTS[1:])]
    with serving(hosts, Link(loss=0.05)):
        weekly = job("127.53.0.0/24", {"protocols": ("doq",)}, ports=(853,), probes=("zero",))
        outcome = await run(inventory, weekly, 1)
    assert 40 <= outcome.responders <= 60
    assert (await rows(inventory, CHURN))[1] == (63, 0, 1, 0)
    assert await rows(inventory, VERDICTS, outcome.scan_id) == [(None, 63)]


@pytest.mark.usefixtures("devices")
async def test_an_outage_in_a_first_week_is_scanned_again_and_so_are_the_surveys_in_it(inventory):
    surveying = QUICK | {"protocols": ("doq", "dot")}
    with serving(HOSTS, Link(outage=(1, 5)), block=Block("127.53.0.0/26")):
        outcome = await run(inventory, job("127.53.0.0/24", surveying, ports=(853,), rate=100))
    assert await rows(inventory, VERDICTS, outcome.scan_id) == [("no_common_version", 48), (None, 64)]
    assert await rows(inventory, "SELECT counters -> 'outages' FROM scan_overview") == [(1,)]


def scattered(count):
    return [Host(f"127.53.{n >> 8}.{n & 255}") for n in random.Random(count).sample(range(65536), count)]


def weekly(doqscan, *flags, status=0):
    return doqscan(
        "weekly", "127.53.0.0/16", *FLAGS, "-c", 3, "--seed", 1, *flags, status=status, timeout=280
    )


def assert_whole(database, count):
    (found,) = query(database, "SELECT doq, complete, unwatched < 0.1 AS watched FROM adoption_weekly")
    assert found == {"doq": count, "complete": True, "watched": True}


@pytest.mark.usefixtures("devices")
@pytest.mark.parametrize(
    ("count", "rate", "outage"), [(200, 1000, (0.5, 42.5)), (300, 2000, (10, 25))], ids=["early", "midway"]
)
def test_an_outage_while_every_canary_rests_holes_no_week(doqscan, database, count, rate, outage):
    with serving(scattered(count), Link(outage=outage)):
        weekly(doqscan, "-r", rate)
    assert_whole(database, count)
    assert value(database, "SELECT (counters -> 'outages')::int FROM scan_overview") == 1


@pytest.mark.usefixtures("devices")
def test_a_week_that_is_resumed_in_the_outage_that_stopped_it_is_whole(doqscan, database):
    flags = "-r", 4000, "--outage-wait", 4
    with serving(scattered(200), Link(outage=(6, 1000))):
        assert "Resume the scan" in weekly(doqscan, *flags, status=1).stderr
    assert value(database, "SELECT complete FROM adoption_weekly") is False
    with serving(scattered(200), Link(outage=(0, 20))):
        weekly(doqscan, *flags)
    assert_whole(database, 200)


@pytest.mark.usefixtures("devices")
def test_an_outage_that_too_few_hosts_cannot_show_is_unwatched_and_widens_recall(doqscan, database):
    hosts = scattered(8)
    with serving(hosts, Link(outage=(1, 6))):
        said = weekly(doqscan, "-r", 5000).stderr
    (found,) = query(database, "SELECT doq, recall_low, unwatched FROM adoption_weekly")
    assert (
        found["recall_low"] < found["doq"] / 8 < 1 and found["recall_low"] < 1 - found["unwatched"] < 8 / 13
    )
    assert f"{found['unwatched']:.2%} unwatched" in said


def test_a_crowd_that_blocks_us_while_it_is_verified_holds_no_week_up(doqscan, database):
    began, hosts = [], [Host(f"127.53.{128 + 10 * n}.1") for n in range(12)]

    def crowd(arrival):
        inside = int(arrival.ip.split(".")[2]) < 32
        began.extend([] if began else [arrival.time])
        return handshaking(arrival) * (inside and arrival.time < began[0] + 3)

    with serving(hosts), answering(crowd, ports=(784,)):
        weekly(doqscan, "-r", 4000, "-p", "784,853")
    assert query(database, "SELECT doq, complete FROM adoption_weekly") == [{"doq": 12, "complete": True}]
    assert value(database, "SELECT (counters -> 'sent')::int FROM scan_overview") == 2 * 65536


@pytest.mark.usefixtures("devices")
def test_loss_changes_no_resolvers_do53(doqscan, database):
    hosts = [Host(f"127.53.0.{n}", protocols=frozenset({"do53_udp"})) for n in range(250)]
    flags = "--protocols", "doq,do53_udp", "--timeout", 3, "--outage-wait", 0, "-r", 200
    for number in (0, 1):
        with serving(hosts, Link(loss=0.05), number):
            doqscan("run", "127.53.0.0/24", *FLAGS, *flags, "--date", week(number))
    assert query(database, "SELECT detail FROM latest_changes WHERE change = 'changed'") == []
    assert value(database, "SELECT bool_and(doq > 200 AND do53_udp = doq) FROM adoption_weekly") is True


async def test_a_protocol_that_a_known_resolver_seems_to_have_lost_is_asked_for_again(inventory):
    ips = ["127.53.0.1", "127.53.0.2"]
    await scan(inventory, 0, [record(ips[0], supports=["do53_udp"]), record(ips[1], supports=[])])
    known, other = (UdpServer(lambda _: []) for _ in ips)
    known.reply = lambda data: [answer_to(data).to_wire()] * (len(known.received) > 6)
    with serving([Host(ip) for ip in ips]):
        async with listening(known, ips[0], 53), listening(other, ips[1], 53):
            await run(inventory, job(verify={"protocols": ("doq", "do53_udp"), "timeout": 0.6}), 1)
    found = await rows(inventory, "SELECT do53_udp FROM verifications WHERE scan_id = 2 ORDER BY ip")
    assert (found, len(other.received)) == ([(True,), (False,)], 6)


@pytest.mark.parametrize(
    ("days", "scans"),
    [(("11", "12"), [2]), (("12", "11"), [2]), (("10", "12"), [1, 1])],
    ids=["midnight", "backwards", "days apart"],
)
def test_shards_that_start_on_either_side_of_sunday_midnight_are_one_scan(doqscan, database, days, scans):
    start = "run", "127.53.0.0/24", *FLAGS, "--seed", 1, "--shards", 2
    with serving(HOSTS):
        said = [
            doqscan(*start, "--shard", n, "--date", f"2026-01-{day}").stderr for n, day in enumerate(days)
        ]
    assert [row["shards_finished"] for row in query(database, "TABLE scan_overview")] == scans
    assert "other shards are finished too: 1." in said[0] and ("other shards" in said[1]) == (len(scans) > 1)
    assert value(database, "SELECT sum(doq) FILTER (WHERE complete) FROM adoption_weekly") == (
        64 if len(scans) == 1 else None
    )


@pytest.mark.usefixtures("devices")
async def test_timeouts_during_an_outage_after_the_last_probe_do_not_count(inventory):
    slowly = job("127.53.0.0/24", QUICK | {"connect_rate": 15, "timeout": 0.5}, ports=(853,), rate=0)
    with serving(HOSTS, Link(outage=(2.5, 7))):
        outcome = await run(inventory, slowly)
    assert await rows(inventory, VERDICTS, outcome.scan_id) == [(None, 64)]


@pytest.mark.usefixtures("devices")
async def test_replies_after_the_cooldown_are_verified_beside_the_second_tries(inventory):
    slowly = job("127.53.0.0/24", QUICK | {"connect_rate": 15, "timeout": 3}, ports=(853,), rate=0)
    with serving(HOSTS, Link(spread=0.8, outage=(2.5, 7))):
        outcome = await run(inventory, slowly)
    assert (outcome.finished, outcome.responders, outcome.resolvers, outcome.unverified) == (True, 64, 64, 0)


async def test_a_run_ends_at_its_most_targets(inventory):
    everywhere = [Host(f"127.53.0.{n}") for n in range(16)]
    with serving(everywhere):
        outcome = await asyncio.wait_for(run(inventory, job(ports=(853,), max_targets=5)), 60)
    assert (outcome.finished, outcome.responders, outcome.resolvers, outcome.unverified) == (False, 5, 5, 0)


@pytest.mark.usefixtures("devices")
@pytest.mark.parametrize("pace", [("-r", 0), ("-r", 200, "--max-runtime", 1)], ids=["whole", "cut short"])
def test_a_path_that_stays_down_leaves_the_scan_unfinished_and_a_resume_finds_all(doqscan, database, pace):
    start = ("run", "127.53.0.0/24", *FLAGS, *pace, "--timeout", 0.5, "--connect-rate", 8)
    with serving(HOSTS, Link(outage=(2.5, 1000))):
        stopped = doqscan(*start, "--outage-wait", 2, status=1)
    assert "doqscan run --resume 1" in stopped.stderr
    assert value(database, "SELECT complete FROM adoption_weekly") is False
    assert value(database, "SELECT count(*) FROM verifications WHERE NOT verified") == 0
    waiting = value(database, "SELECT count(*) - (SELECT count(*) FROM verifications) FROM responders")
    assert value(database, "SELECT (counters -> 'backlog')::int FROM scan_overview") == waiting > 0
    with serving(HOSTS):
        doqscan("run", "--resume", 1, "--connect-rate", 0, "--timeout", 5, "--max-runtime", 60)
    assert query(database, "SELECT doq, complete FROM adoption_weekly") == [{"doq": 64, "complete": True}]


@pytest.mark.usefixtures("devices")
def test_a_kill_between_the_tries_loses_no_resolver_in_a_crowd(doqscan, database, tmp_path):
    refusing, silent = (
        Block("127.55.0.0/25", Answer.RETRY_CLOSE),
        Block("127.55.0.128/25", Answer.RETRY_SILENCE),
    )
    hidden = [replace(host, retry=True) for block in (refusing, silent) for host in block.resolvers(2)]
    latecomer, log = Host("127.55.0.255"), tmp_path / "log"
    with (
        serving(hidden, block=[refusing, silent]),
        started("run", "127.55.0.0/24", *FLAGS, "--timeout", 2, log=log) as first,
    ):
        eventually(lambda: value(database, "SELECT count(*) FROM verifications") == 130, 60)
        first.send_signal(signal.SIGKILL)
    assert value(database, "SELECT count(*) FROM verifications WHERE failure = 'timeout'") == 0
    with serving([latecomer], block=silent):
        [outcome] = json.loads(doqscan("run", "--resume", 1, "--format", "json").stdout)
    assert (outcome["responders"], outcome["resolvers"], outcome["unverified"]) == (256, 5, 0)
    verdicts = [tuple(row.values()) for row in query(database, VERDICTS, 1)]
    assert verdicts == [("no_common_alpn", 126), ("timeout", 125), (None, 5)]


@pytest.mark.usefixtures("devices")
async def test_each_of_a_crowd_gets_two_connections_and_the_others_a_longer_second_try(
    inventory, monkeypatch
):
    connections, connect = Counter(), DoqClient.connect

    async def counted(client):
        connections[client.endpoint.ip] += 1
        await connect(client)

    monkeypatch.setattr(DoqClient, "connect", counted)
    monkeypatch.setattr("doqscan.inventory.writing.batch.WHOLE_RECORDS", 0)
    with serving([], block=Block("127.55.0.0/26", Answer.RETRY_SILENCE)):
        outcome = await run(inventory, job("127.55.0.0/23", QUICK, ports=(853,)))
    assert Counter(connections.values()) == {4: CROWD, 2: 64 - CROWD}
    assert await rows(inventory, VERDICTS, outcome.scan_id) == [("timeout", 64)]
    assert await rows(inventory, "SELECT count(*), count(DISTINCT shared_record_id) FROM verifications") == [
        (64, 1)
    ]


async def test_a_known_resolver_that_a_lost_reply_left_deaf_is_not_gone(inventory):
    """As Hickory DNS is for six timeouts, if it gets no close."""

    class Deaf(QuicListener):
        awake_at = None

        def datagram_received(self, data, addr):
            self.awake_at = self.awake_at or time.monotonic() + 6 * 0.5
            if time.monotonic() > self.awake_at:
                super().datagram_received(data, addr)

    await scan(inventory, 0, [HOSTS[0].ip])
    async with listening(Deaf(HOSTS[0], 853, ("doq",)), HOSTS[0].ip, 853):
        outcome = await run(
            inventory, job(HOSTS[0].ip, QUICK | {"timeout": 0.5}, ports=(853,), outage_wait=0), 1
        )
    assert (outcome.responders, outcome.resolvers) == (0, 1)


@pytest.mark.usefixtures("devices")
async def test_recall_allows_for_a_reply_that_is_sent_once(inventory):
    hosts = [Host(f"127.53.{n // 200}.{n % 200}") for n in range(400)]
    with serving(hosts, Link(loss=0.15), 1):
        await run(
            inventory, job("127.53.0.0/23", {"protocols": ("doq",)}, ports=(853,), rate=150, outage_wait=0)
        )
    ((found, low, high),) = await rows(inventory, "SELECT doq, recall_low, recall_high FROM adoption_weekly")
    assert found / 400 == pytest.approx(0.85**2, abs=0.09)
    assert low - 0.05 < found / 400 < high + 0.05 and low < 0.78


def test_an_excluded_or_uncovered_resolver_is_not_asked_again(doqscan, database, tmp_path):
    (tmp_path / "blocked").write_text("127.53.0.2\n")
    known = "".join(f"127.53.0.{n}:853\n" for n in (1, 2, 3, 9))
    doqscan("import", "-", "--verified", "--date", week(0), input=known)
    doqscan("optout", "add", "127.53.0.3")
    # It ignores the zero probe, so only the second try can find it.
    deaf = Host("127.53.0.1")
    with serving([deaf]), watching_loopback() as wire:
        doqscan("run", "127.53.0.0/29", *FLAGS, "--probe", "zero", "-b", "blocked", "--date", week(1))
    assert [n for n in (2, 3, 9) if wire.times_to(f"127.53.0.{n}")] == []
    assert value(database, "SELECT count(*) FROM responders WHERE scan_id = 2") == 0
    assert value(database, "SELECT array_agg(host(ip)) FROM verifications WHERE scan_id = 2") == [deaf.ip]


@pytest.mark.usefixtures("devices")
async def test_silent_bystanders_leave_room_for_a_resolver_that_comes_later():
    settings, ended = VerifySettings(concurrency=3, timeout=2, protocols=("doq", "dot"), basic=True), []
    queue = VerifyQueue(settings, Gate(True), None, lambda record: ended.append(str(record.ip)), {})
    for ip in (ip_address(f"127.55.0.{n}") for n in range(1, 4)):
        settled = Record(ip=ip, port=853, time=datetime.now(UTC), status=Status.FAILED)
        queue.waiting.add(Target(ip, 853, verdict=settled), Rank.BYSTANDER)
    queue.hear(OVER)
    with serving(HOSTS[:1], block=Block("127.55.0.0/29", Answer.RETRY_SILENCE)):
        work = asyncio.create_task(queue.drain())
        await asyncio.sleep(0.2)
        queue.waiting.add(Target(ip_address(HOSTS[0].ip), 853), Rank.ISOLATED)
        while not (await asyncio.wait([work], timeout=0.1))[0]:
            queue.hear(OVER)
    assert (ended[0], len(ended)) == (HOSTS[0].ip, 4)
