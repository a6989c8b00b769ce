"""Which responders go to the verifier, and at what share of the prefix rate."""

import math
from datetime import UTC, datetime
from ipaddress import ip_address

import pytest

from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.inventory.quota import StoredQuota
from doqscan.jobs.backlog import Backlog
from doqscan.jobs.intake import Intake
from doqscan.jobs.pipeline import prefix_share
from scanner.settings import ScanSettings
from scanner.updates import Responder
from verifier.record import Endpoint
from verifier.settings import VerifySettings

FOREIGN = {"reply": "version_negotiation", "versions": ("0xfaceb002",)}


class Sorter:
    """An intake with its backlog. Without a connection, a quota can only make its offers."""

    def __init__(self, surveys=False, names=None, known=(), **scan):
        self.backlog, self.quota = (
            Backlog(),
            StoredQuota(None, 1, VerifySettings(survey="all" if surveys else "resolvers")),
        )
        endpoints = [Endpoint(ip_address(ip), 853) for ip in known]
        self.intake = Intake(ScanSettings(AddressSet(), **scan), self.backlog, names or {}, endpoints)

    def sort(self, replies, now=0):
        """The targets in the order in which they leave the backlog, and the settled endpoints."""
        settled = self.intake.sort(replies, now, self.quota.offers)
        targets = [self.backlog.pop() for _ in range(len(self.backlog))]
        return targets, [(str(each.ip), each.port) for alike in settled.values() for each in alike]


def reply(ip="127.9.0.1", port=853, probe="initial", **more):
    fields = {"reply": "initial", "versions": ("v1",), "time": datetime(2026, 1, 5, tzinfo=UTC)} | more
    return Responder(ip_address(ip), port, probe, **fields)


def outcome(result):
    return list(map(str, result[0])), result[1]


def test_each_endpoint_is_passed_on_once():
    replies = [
        reply(),
        reply(),
        reply(port=784, **FOREIGN),
        reply("::127.9.0.1"),
        reply("127.9.0.2", **FOREIGN),
    ]
    sorter = Sorter()
    assert outcome(sorter.sort(replies, 0)) == (
        ["127.9.0.1:853", "[::7f09:1]:853"],
        [("127.9.0.1", 784), ("127.9.0.2", 853)],
    )
    assert outcome(sorter.sort(replies, math.inf)) == ([], [])


def test_only_a_reply_that_would_settle_waits_for_the_one_to_initial():
    sorter = Sorter(cooldown=3)
    early = [reply(port=port, probe="zero", **FOREIGN) for port in (1, 2, 3)] + [reply(port=4, probe="zero")]
    assert outcome(sorter.sort(early, 10)) == (["127.9.0.1:4"], [])
    later = [reply(port=1), reply(port=2, **FOREIGN), reply(port=4, **FOREIGN)]
    assert outcome(sorter.sort(later, 12.9)) == (["127.9.0.1:1"], [("127.9.0.1", 2)])
    assert outcome(sorter.sort([], 13)) == ([], [("127.9.0.1", 3)])
    assert outcome(Sorter(probes=("zero",)).sort(early[:1], 0)) == ([], [("127.9.0.1", 1)])


def test_an_endpoint_goes_to_the_verifier_with_its_remembered_name():
    sorter = Sorter(
        names={(ip_address("127.9.0.1"), None): "any.test", (ip_address("127.9.0.1"), 2): "own.test"}
    )
    result = sorter.sort([reply(port=1), reply(port=2), reply(port=3, **FOREIGN)], 0)
    assert [(each.port, each.likely_name) for each in result[0]] == [(1, "any.test"), (2, "own.test")]


def test_few_settled_addresses_of_a_prefix_are_offered_for_a_survey():
    replies = [reply(f"127.9.{n % 2}.{n}", port, **FOREIGN) for port in (784, 853) for n in range(100)]
    result = Sorter(surveys=True).sort(replies, 0)
    assert [target.ip for target in result[0]] == [each.ip for each in replies[:12]] * 2
    assert {target.verdict.failure for target in result[0]} == {"no_common_version"}
    assert len(outcome(result)[1]) == 176


@pytest.mark.parametrize(
    ("targets", "scan", "expected"),
    [
        ("11.0.0.0/24", {}, (100, True)),  # the scan takes it all
        ("11.0.0.0/16", {"rate": 6400}, (75, False)),  # 25 a second for each of 256 prefixes
        ("11.0.0.0/16", {"rate": 1600, "shards": 4, "seed": 1}, (18.75, False)),
        ("11.0.0.0/16", {"prefix_rate": 0}, (0, False)),
        ("127.9.0.0/24", {}, (100, False)),
    ],
)
def test_scan_and_verifier_together_keep_to_the_prefix_rate(targets, scan, expected):
    share = prefix_share(ScanSettings(AddressSet.of(targets), **scan), Gate(allow_reserved=True))
    assert share == (pytest.approx(expected[0], rel=0.01), expected[1])
