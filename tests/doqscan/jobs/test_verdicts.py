"""The order of the backlog, the quarantine, and whose the known resolvers are."""

import math
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest

from blocklists.sets import AddressSet
from doqscan.jobs.backlog import Backlog, Rank
from doqscan.jobs.intake import CROWD, Intake
from doqscan.jobs.job import Job
from doqscan.jobs.known import known_in_shard
from doqscan.jobs.outages import Quarantine
from scanner.settings import ScanSettings
from tests.doqscan.jobs.test_intake import FOREIGN, reply
from tests.inventories import address, record, scan
from verifier.record import Endpoint, Failure, ProtocolResult, Record, Status
from verifier.settings import VerifySettings
from verifier.target import Target


def intake(known=(), survey="resolvers"):
    endpoints = [Endpoint(ip_address(ip), 853) for ip in known]
    return Intake(Job(ScanSettings(AddressSet()), VerifySettings(survey=survey)), {}, endpoints)


def test_the_likeliest_resolvers_leave_the_backlog_first():
    crowd = [reply(f"127.9.{n}.1", reply="retry") for n in range(CROWD + 2)]
    unlike = [reply("127.9.0.2"), reply("127.9.0.3", 784, reply="retry"), reply("127.8.0.1", reply="retry")]
    settled, known = reply("127.9.0.4", **FOREIGN), reply("127.9.0.5", reply="retry")
    backlog = Backlog()
    for target, rank in (
        intake(["127.9.0.5"], "all").sort([settled, *crowd, *unlike, known], 0).targets.items()
    ):
        backlog.add(target, rank)
    order = [backlog.pop().ip for _ in range(len(backlog))]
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
    assert len(intake(survey="all").sort(replies, 0).targets) == 400


def made(seconds_ago=0.0, **fields):
    fields = {"status": Status.RESOLVES} | fields
    return Record(ip=address(1), port=853, time=datetime.now(UTC) - timedelta(seconds=seconds_ago), **fields)


def test_only_a_record_that_waited_in_vain_is_held():
    no_dot = {"dot": ProtocolResult(port=853, failure=Failure.UNREACHABLE)}
    records = [made(), made(failure=Failure.NO_COMMON_ALPN), made(6), made(protocols=no_dot)]
    assert [Quarantine(timeout=5).holds(each, 100) for each in records] == [False, False, True, True]


@pytest.mark.parametrize(
    ("outage", "worked"), [((80, 89), True), ((80, 91), False), ((99, math.inf), False), ((101, 105), True)]
)
def test_a_held_record_counts_only_if_it_missed_every_outage(outage, worked):
    quarantine, timed_out = Quarantine(timeout=5), made(10, failure=Failure.TIMEOUT)
    assert quarantine.holds(timed_out, 100)
    assert list(quarantine.release(99, [outage])) == []
    assert list(quarantine.release(110, [outage])) == [(timed_out, worked)]


@pytest.mark.parametrize("settled", [False, True])
@pytest.mark.parametrize(("outage", "worked"), [((8, 12), False), ((30, 40), True)])
def test_a_survey_that_another_port_made_is_judged_by_its_own_time(outage, worked, settled):
    quarantine, record = Quarantine(timeout=5), made(1000 * settled, survey_span=(10, 15))
    assert quarantine.holds(record, 100, settled)
    assert list(quarantine.release(100, [outage])) == [(record, worked)]


async def test_each_known_resolver_in_the_targets_belongs_to_one_shard(inventory):
    await scan(inventory, 0, [*range(40), "::1", record(3, 784), record(50, status="failed")])
    await scan(inventory, 1, [41, 300])
    scan_id = await scan(inventory, 2, [1, record(2, status="failed", failure="local_error")])
    targets = AddressSet.of(f"{address(1)}-{address(255)}", "::1")
    shards = [ScanSettings(targets, (853,), seed=1, shards=3, shard=shard) for shard in range(3)]
    parts = [await known_in_shard(inventory, scan_id, settings) for settings in shards]
    found = [(str(ip), port, *known) for part in parts for (ip, port), known in part.items()]
    assert all(parts)
    expected = [(str(address(n)), 853, n == 1, n in (1, 41)) for n in (*range(1, 40), 41, "::1")]
    assert sorted(found) == sorted(expected)
