"""The order of the backlog, which tries count, and whose the known resolvers are."""

import asyncio
import math
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest

from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.jobs.backlog import Backlog, Rank
from doqscan.jobs.intake import CROWD
from doqscan.jobs.known import known_in_shard
from doqscan.jobs.verifying import VerifyQueue
from scanner.errors import PathLost
from scanner.settings import ScanSettings
from scanner.updates import Counters, Update
from tests.doqscan.jobs.test_intake import FOREIGN, Sorter, reply
from tests.inventories import address, record, scan
from verifier.record import Failure, ProtocolResult, Record, Stage, Status
from verifier.settings import VerifySettings
from verifier.target import Target


def test_the_likeliest_resolvers_leave_the_backlog_first():
    crowd = [reply(f"127.9.{n}.1", reply="retry") for n in range(CROWD + 2)]
    unlike = [reply("127.9.0.2"), reply("127.9.0.3", 784, reply="retry"), reply("127.8.0.1", reply="retry")]
    settled, known = reply("127.9.0.4", **FOREIGN), reply("127.9.0.5", reply="retry")
    sorter = Sorter(surveys=True, known=["127.9.0.5"])
    order = [target.ip for target in sorter.sort([settled, *crowd, *unlike, known])[0]]
    assert order == [each.ip for each in (known, *crowd[:CROWD], *unlike, *crowd[CROWD:], settled)]


def test_the_backlog_gives_back_what_it_was_given():
    ip = ip_address("::127.9.0.1")
    targets = [Target(ip, 65535), Target(ip, 1, likely_name="a.test"), Target(address(1), 1, designated=True)]
    backlog = Backlog()
    for target in targets:
        backlog.add(target, Rank.ISOLATED)
    assert [backlog.pop() for _ in targets] == targets


def test_a_crowd_that_fills_a_large_network_is_surveyed_only_in_part():
    replies = [reply(f"127.{b}.{c}.{d}", **FOREIGN) for b in (8, 9) for c in range(256) for d in range(7)]
    assert len(Sorter(surveys=True).sort(replies)[0]) == 400


def made(seconds_ago=0.0, **fields):
    fields = {"status": Status.RESOLVES} | fields
    return Record(ip=address(1), port=853, time=datetime.now(UTC) - timedelta(seconds=seconds_ago), **fields)


SILENT = {"status": Status.FAILED, "failure": Failure.TIMEOUT, "stage": Stage.CONNECT}
OVER = Update([], {}, Counters(), done=True, over=True, watched_until=math.inf)


def having(**protocols):
    results = {name: ProtocolResult(port=1, status=Status.RESOLVES) for name in protocols}
    lacking = {name: ProtocolResult(port=1, **SILENT) for name, has in protocols.items() if not has}
    return made().protocols | results | lacking


async def tries(monkeypatch, records, path=lambda tried: OVER, abilities=()):
    """Gives one endpoint these records in turn. Returns the targets that it was tried as, and its record."""
    tried, concluded = [], []

    async def verify(targets, *_):
        async for target in targets:
            tried.append(target)
            yield records[len(tried) - 1]

    monkeypatch.setattr("doqscan.jobs.verifying.verify", verify)
    settings = VerifySettings(timeout=0.01)
    queue = VerifyQueue(settings, Gate(), None, concluded.append, {made().endpoint: abilities})
    queue.waiting.add(Target(address(1), 853))
    work = asyncio.create_task(queue.drain())
    for _ in range(60):
        queue.hear(path(tried))
        if (await asyncio.wait([work], timeout=0.01))[0]:
            work.result()
            return tried, concluded
    work.cancel()
    return tried, None


@pytest.mark.parametrize(
    ("fields", "count"),
    [
        ({}, 1),
        ({"status": Status.FAILED, "failure": Failure.NO_COMMON_ALPN}, 1),
        (SILENT, 2),
        (SILENT | {"failure": Failure.REFUSED}, 2),
        (SILENT | {"failure": Failure.LOCAL_ERROR}, 2),
        ({"protocols": having(dot=False)}, 1),
    ],
)
async def test_only_an_endpoint_without_a_verdict_gets_a_second_try(monkeypatch, fields, count):
    records = [made(**fields), made(**fields), made()]
    tried, concluded = await tries(monkeypatch, records)
    assert (len(tried), concluded) == (count, [records[count - 1]])


async def test_a_second_try_that_hears_nothing_is_made_again_over_a_path_that_works(monkeypatch):
    records = [
        made(**SILENT | {"status": Status.HANDSHAKE, "stage": Stage.QUERY}),
        made(**SILENT),
        made(**SILENT),
    ]
    tried, concluded = await tries(monkeypatch, records, lambda _: replace(OVER, works_at=0))
    assert (len(tried), concluded) == (2, None)
    tried, concluded = await tries(monkeypatch, records)
    assert (len(tried), concluded) == (3, records[:1])


@pytest.mark.parametrize("path", [{"works_at": 0}, {"watched_until": 0}])
async def test_a_silence_waits_for_word_of_the_path(monkeypatch, path):
    tried, concluded = await tries(monkeypatch, [made(**SILENT), made()], lambda _: replace(OVER, **path))
    assert (len(tried), concluded) == (1, None)


@pytest.mark.parametrize(("ago", "count"), [((30, 20), 2), ((30, 5), 3), ((5, -math.inf), 3), ((-9, -20), 2)])
async def test_a_try_that_met_an_outage_does_not_count(monkeypatch, ago, count):
    outage = tuple(time.monotonic() - seconds for seconds in ago)
    records = [made(10, **SILENT), made(**SILENT), made()]
    tried, concluded = await tries(
        monkeypatch, records, lambda tried: replace(OVER, outages=(outage,) * (len(tried) == 1))
    )
    assert (len(tried), concluded) == (count, [records[count - 1]])


async def test_a_survey_that_another_port_made_in_an_outage_is_made_anew(monkeypatch):
    records = [made(survey_span=(10, 15)), made()]
    tried, concluded = await tries(monkeypatch, records, lambda _: replace(OVER, outages=((8, 12),)))
    assert ([target.resurvey for target in tried], concluded) == ([False, True], records[1:])


async def test_three_tries_in_outages_leave_the_run_unfinished(monkeypatch):
    with pytest.raises(PathLost, match="outages keep spoiling"):
        await tries(monkeypatch, [made(**SILENT)] * 3, lambda _: replace(OVER, outages=((0, math.inf),)))


@pytest.mark.parametrize(
    ("second", "has"),
    [
        ({"protocols": having(dot=True, doh=False)}, {"dot": True, "doh": True}),
        ({"protocols": having(dot=False, doh=True)}, {"dot": False, "doh": True}),
        (SILENT, {"dot": False, "doh": True}),
    ],
)
async def test_a_known_resolver_keeps_what_either_try_has_shown(monkeypatch, second, has):
    records = [made(protocols=having(dot=False, doh=True)), made(**second), made(**second)]
    tried, (final,) = await tries(monkeypatch, records, abilities=["resolves", "dot", "doh"])
    assert ([target.resurvey for target in tried[:2]], final.status) == ([False, True], Status.RESOLVES)
    assert {name: each.supported for name, each in final.protocols.items() if each} == has


async def test_each_known_resolver_in_the_targets_belongs_to_one_shard(inventory):
    await scan(inventory, 0, [*range(40), "::1", record(3, 784), record(50, status="failed")])
    await scan(inventory, 1, [41, 300])
    scan_id = await scan(inventory, 2, [1, record(2, status="failed", failure="local_error")])
    targets = AddressSet.of(f"{address(1)}-{address(255)}", "::1")
    shards = [ScanSettings(targets, (853,), seed=1, shards=3, shard=shard) for shard in range(3)]
    parts = [await known_in_shard(inventory, scan_id, settings) for settings in shards]
    found = [
        (str(ip), port, known.judged, known.recent) for part in parts for (ip, port), known in part.items()
    ]
    assert all(parts)
    expected = [(str(address(n)), 853, n == 1, n in (1, 41)) for n in (*range(1, 40), 41, "::1")]
    assert sorted(found) == sorted(expected)


async def test_a_known_resolvers_abilities_are_those_since_the_previous_week(inventory):
    await scan(inventory, 0, [1, 2, 3])
    await scan(inventory, 1, [record(1, supports=["dot"]), record(2, status="answered", supports=[])])
    scan_id = await scan(inventory, 2, [record(2, supports=["doh"])])
    known = await known_in_shard(inventory, scan_id, ScanSettings(AddressSet.of("127.9.0.0/24")))
    assert [known[address(n), 853].abilities for n in (1, 2, 3)] == [
        ["dot", "resolves"],
        ["doh", "resolves"],
        [],
    ]
