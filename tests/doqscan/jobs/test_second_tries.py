"""The order of the backlog, the quarantine, and who is asked again in which way."""

import math
import random
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest

from blocklists.sets import AddressSet
from doqscan.jobs.backlog import Backlog, Rank
from doqscan.jobs.intake import Intake
from doqscan.jobs.job import Job
from doqscan.jobs.outages import Quarantine
from doqscan.jobs.second_tries import (
    EndpointPile,
    count,
    each_endpoint,
    known_in_shard,
    probing_again,
    split_off_crowds,
)
from scanner.plan import plan_for
from scanner.settings import ScanSettings
from tests.doqscan.jobs.test_intake import CLOSE, FOREIGN, reply
from tests.inventories import address, record, scan
from verifier.record import Endpoint, Failure, ProtocolResult, Record, Status
from verifier.settings import VerifySettings
from verifier.target import Target

SILENT = {"reply": "retry", "after_retry": "silent"}


def intake(known=(), survey="resolvers"):
    endpoints = [Endpoint(ip_address(ip), 853) for ip in known]
    return Intake(Job(ScanSettings(AddressSet()), VerifySettings(survey=survey)), {}, endpoints)


def test_the_likeliest_resolvers_leave_the_backlog_first():
    replies = [
        reply("127.9.0.1", **FOREIGN),
        reply("127.9.0.2", reply="version_negotiation", versions=("v2",)),
        reply("::3", reply="retry", after_retry="initial"),
        reply("127.9.0.4"),
        reply("127.9.0.5", **SILENT),
    ]
    backlog = Backlog()
    for target, rank in intake(["127.9.0.5"], "all").sort(replies, 0).targets.items():
        backlog.add(target, rank)
    order = [str(backlog.pop().ip) for _ in range(len(backlog))]
    assert order == ["127.9.0.5", "::3", "127.9.0.4", "127.9.0.2", "127.9.0.1"]


def test_the_backlog_gives_back_what_it_was_given():
    ip = ip_address("::127.9.0.1")
    targets = [Target(ip, 65535), Target(ip, 1, likely_name="a.test"), Target(address(1), 1, designated=True)]
    backlog = Backlog()
    for target in targets:
        backlog.add(target, Rank.UNCLEAR)
    assert [backlog.pop() for _ in targets] == targets


def test_silence_after_a_retry_settles_only_at_the_last_try_and_a_refusal_at_once():
    sorter, silent = intake(), reply("127.9.0.1", **SILENT)
    refusing = reply("127.9.0.2", reply="retry", after_retry="close", **CLOSE)
    lost = reply("127.9.0.3", probe="zero", reply="version_negotiation")
    first = sorter.sort([silent, refusing, lost], math.inf)
    assert (first.silent, first.unasked, list(first.settled.values())) == ([silent], [lost], [[refusing]])
    sorter.forget_settled()
    sorter.silence_settles = True
    last = sorter.sort([silent], 0)
    assert (last.silent, list(last.settled.values())) == ([], [[silent]])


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


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5))
def test_loners_and_crowds_are_together_all_who_were_silent(seed):
    chance, pile = random.Random(seed), EndpointPile()
    silent = {
        Endpoint(ip_address(spelling.format(prefix, chance.randrange(256))), port)
        for spelling in ("127.9.{}.{}", "2001:db8:{}::{}")
        for prefix in range(10)
        for port in (853, 784)
        for _ in range(chance.randrange(20))
    }
    for endpoint in [*silent, *silent]:
        pile.add(*endpoint)
    everyone, known = pile.take(), chance.choice(sorted(silent, key=str))

    def neighbours(one):
        return sum(
            str(other.ip).startswith(str(one.ip).rstrip("0123456789"))
            for other in silent
            if other.port == one.port
        )

    loners, crowds = split_off_crowds(everyone, 1000, [known])
    assert set(loners) == {each for each in silent if neighbours(each) <= 8} | {known}
    assert set(each_endpoint(crowds)) == silent - set(loners)
    few, more = split_off_crowds(everyone, 10)
    assert len(few) <= 10 and len(few) + count(more) == len(silent)


def test_second_probes_keep_to_one_shards_part_of_the_prefix_rate():
    sweep = ScanSettings(AddressSet.of("11.0.0.0/8"), rate=0, shards=4, shard=3, seed=1, scout=True)
    again = probing_again(sweep, {853: AddressSet.of("11.0.0.0/24")}, AddressSet.of("11.9.9.9"))
    plan = plan_for(again, AddressSet())
    assert (plan.probes, plan.rate) == (256, 25)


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
