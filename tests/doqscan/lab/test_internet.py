"""The lab's Retry blocks, its large operator and its outage."""

import random
from collections import Counter
from ipaddress import IPv4Address

import pytest

from blocklists.gate import Gate
from doqscan.lab import internet
from doqscan.lab.block import Answer, Block
from doqscan.lab.hosts import Service
from doqscan.lab.network.link import Clock, Lane, Link
from doqscan.lab.population import population
from tests.lab import serving
from verifier.record import Endpoint
from verifier.settings import VerifySettings
from verifier.verify import verify


async def test_a_real_client_follows_the_retry_and_is_refused_or_ignored(devices):
    blocks = Block("127.55.0.0/30", Answer.RETRY_CLOSE), Block("127.55.1.0/30", Answer.RETRY_SILENCE)
    endpoints = [Endpoint(IPv4Address(ip), 853) for ip in ("127.55.0.1", "127.55.1.1")]
    settings = VerifySettings(protocols=("doq",), timeout=1)
    with serving([], block=blocks):
        records = [record async for record in verify(endpoints, settings, Gate(allow_reserved=True))]
    assert {str(record.ip): (record.retry, record.failure) for record in records} == {
        "127.55.0.1": (True, "no_common_alpn"),
        "127.55.1.1": (True, "timeout"),
    }


def test_one_operator_has_two_thirds_of_the_resolvers_in_full_prefixes():
    others = population(internet.HOSTS)
    own = internet.big_operator(others)
    assert len(own) == 2 * sum(host.service is Service.DOQ for host in others)
    assert len({host.ip for host in (*own, *others)}) == len(own) + len(others)
    prefixes = Counter(host.ip.rpartition(".")[0] for host in (*own, *others))
    assert prefixes["127.53.0"] == 256 and prefixes["127.53.1"] > 240


def test_an_outage_counts_from_the_first_packet_on_any_lane():
    link, clock = Link(outage=(2, 5)), Clock()
    first, second = (Lane(link, random.Random(0), clock) for _ in range(2))
    first.enter(b"", 100)
    for now in range(101, 107):
        second.enter(bytes([now]), now)
    assert [packet[0] for packet in second.arrivals(200)] == [101, 105, 106]


@pytest.mark.parametrize("text", ["5", "9-5", "a-b"])
def test_a_bad_outage_is_refused(doqscan, text):
    assert "--outage" in doqscan("lab", "--outage", text, "--", "true", status=2).stderr
