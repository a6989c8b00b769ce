"""Rounds of loads through real resolvers, with a stand-in that only makes a browser's look-ups."""

import asyncio
import re
import time
from contextlib import nullcontext
from ipaddress import ip_address
from urllib.parse import urlsplit

import dns.message
import pytest

from blocklists.gate import Gate
from doqscan.campaigns.pages.driver import Timing
from doqscan.campaigns.pages.load import Cause, LoadFailed
from doqscan.campaigns.pages.rounds import PageLoads
from doqscan.campaigns.pages.settings import PageSettings
from doqscan.campaigns.targets import targets_at
from doqscan.forwarding.wire import read_request
from doqscan.lab.sites import ADDRESSES, COMPLEX, SIMPLE
from tests.doqscan.campaigns.queries.rig import PATIENT
from tests.doqscan.forwarding.rig import losing
from tests.lab import CA_FILE, EVERYTHING, Certificate, Host, serving
from tests.waiting import eventually
from verifier.failures import Paused
from verifier.record import PROTOCOLS, Endpoint, Problem

FULL = Host("127.53.0.1", protocols=EVERYTHING, zero_rtt=True)
ONLY_DOQ = Host("127.53.0.2")
NAMED = Host("127.53.0.3", protocols=EVERYTHING, needs_name=True)
OLD = Host("127.53.0.4", protocols=EVERYTHING, tls12=True)
SELF_SIGNED = Host("127.53.0.6", protocols=EVERYTHING, certificate=Certificate(trusted=False))
WITH_TOKENS = Host("127.53.0.5", new_token=True)


@pytest.fixture(scope="module", autouse=True)
def lab(sealed):
    with serving([FULL, ONLY_DOQ, NAMED, OLD, WITH_TOKENS, SELF_SIGNED]):
        yield


class StandIn:
    version = "1.0"

    def __init__(self, before=lambda number: None):
        self.urls, self.before = [], before

    async def load(self, url, lookups, deadline):
        self.urls.append(url)
        await asyncio.to_thread(self.before, len(self.urls))
        start = time.time()
        queries = (dns.message.make_query(urlsplit(url).hostname, kind) for kind in ("A", "HTTPS"))
        answers = await asyncio.gather(*(lookups.answer(read_request(each.to_wire())) for each in queries))
        if not dns.message.from_wire(answers[0]).answer:
            raise LoadFailed(Cause.DNS_ERROR, "ERR_NAME_NOT_RESOLVED")
        return Timing(start, None, 1000 * (time.time() - start), url, 0)


async def run(*hosts, browser=None, gate=None, done=(), name=None, ca_file=None, **options):
    defaults = {"pages": (SIMPLE,), "protocols": ("doq",), "loads": 2, "timeout": PATIENT}
    settings, loads, browser = PageSettings(**defaults | options), [], browser or StandIn()
    with gate or Gate(allow_reserved=True) as opened:
        ips = [ip_address(host.ip) for host in hosts]
        resolvers = targets_at(
            [Endpoint(ip, 853) for ip in ips], settings, [(ip, name) for ip in ips if name]
        )
        rounds = PageLoads(
            resolvers, settings, opened, "here", lambda: nullcontext(browser), loads.append, ca_file
        )
        await (rounds.run_round(1, done) if done else rounds.run())
    return loads


@pytest.mark.parametrize("zero_rtt", [True, False])
async def test_each_timed_load_resumes_on_a_new_connection(zero_rtt):
    browser = StandIn()
    loads = await run(FULL, browser=browser, protocols=None, zero_rtt=zero_rtt)
    assert len(browser.urls) == 3 * len(PROTOCOLS)
    assert {(x.protocol, x.position): (x.connections, x.resumed, x.zero_rtt) for x in loads} == {
        (name, position): (int(name != "do53_udp"), "do53" not in name, zero_rtt and name in ("doq", "doh3"))
        for name in PROTOCOLS
        for position in (1, 2)
    }
    method = "resumed" if zero_rtt else "resumed, no 0-RTT"
    assert {(x.failure, x.queries, x.names, x.method) for x in loads} == {(None, 2, 1, method)}
    assert all(0 <= load.dns_ms <= load.plt_ms + 0.1 for load in loads)


async def test_a_protocol_that_the_resolver_lacks_fails_without_a_navigation():
    browser = StandIn()
    loads = await run(ONLY_DOQ, browser=browser, protocols=("dot",))
    detail = "the resolver did not answer: refused: Connection refused"
    assert [(x.position, x.failure, x.detail) for x in loads] == [(n, "dns_error", detail) for n in (1, 2)]
    assert browser.urls == []


async def test_a_failed_load_counts_and_the_cache_is_warmed_again():
    def before(number):
        if number in (1, 4):
            raise LoadFailed(Cause.TIMEOUT, "too slow")

    loads = await run(FULL, browser=(browser := StandIn(before)), loads=4)
    assert [load.failure for load in loads] == ["timeout", None, "timeout", None]
    assert len(browser.urls) == 6


async def test_a_pause_of_the_gate_leaves_no_load_and_starts_again():
    def before(number):
        if number == 2:
            raise Paused

    loads = await run(FULL, browser=(browser := StandIn(before)), loads=1)
    assert ([load.failure for load in loads], len(browser.urls)) == ([None], 4)


async def test_a_page_at_an_excluded_address_fails_as_such(tmp_path):
    (tmp_path / "block.txt").write_text(ADDRESSES[SIMPLE])
    [load] = await run(FULL, gate=Gate(True, [tmp_path / "block.txt"]), loads=1)
    assert (load.failure, load.withheld, load.plt_ms) == ("excluded", 1, None)


@pytest.mark.long
async def test_a_resolver_that_is_excluded_midway_leaves_no_further_load(tmp_path):
    (tmp_path / "block.txt").write_text("127.53.9.9\n")
    gate = Gate(True, [tmp_path / "block.txt"])

    def before(number):
        if number == 3:
            (tmp_path / "block.txt").write_text(FULL.ip)
            eventually(lambda: not gate.allows(ip_address(FULL.ip)))

    loads = await run(FULL, browser=(browser := StandIn(before)), gate=gate, pages=(SIMPLE, COMPLEX))
    assert ([load.failure for load in loads], len(browser.urls)) == ([None], 3)


async def test_a_repeated_round_loads_only_what_is_missing():
    done = {(f"https://{name}/", ip_address(FULL.ip), "doq", 1) for name in (SIMPLE, COMPLEX)}
    done.add((f"https://{COMPLEX}/", ip_address(FULL.ip), "doq", 2))
    loads = await run(FULL, done=done, pages=(SIMPLE, COMPLEX))
    assert [(load.url, load.position) for load in loads] == [(f"https://{SIMPLE}/", 2)]


async def test_a_seed_repeats_the_order_and_rounds_differ():
    options = {"pages": [f"{n}.example.test" for n in "abcde"], "protocols": ("do53_udp", "do53_tcp")}
    first, second = [
        [(x.url, x.protocol) for x in await run(FULL, seed=1, rounds=2, loads=1, **options)] for _ in range(2)
    ]
    assert first == second
    assert first[:10] != first[10:]
    assert sorted(first[:10]) == sorted(first[10:]) == sorted(set(first))


@pytest.mark.parametrize(("name", "failure"), [(None, None), ("other.test", "dns_error")])
async def test_a_resolver_that_rejects_its_own_name_is_asked_under_no_other(name, failure):
    [load] = await run(NAMED, name=name, protocols=("doh",), loads=1)
    assert load.failure == failure


async def test_tls_12_is_not_resumed_as_in_single_queries():
    loads = await run(OLD, protocols=("dot", "doh"))
    assert [(load.failure, load.connections, load.resumed) for load in loads] == [(None, 1, False)] * 4


async def test_a_token_is_tested_once_and_in_no_timed_load(monkeypatch):
    tokens = losing(monkeypatch, lambda session: session.token)
    loads = await run(WITH_TOKENS, browser=(browser := StandIn()), pages=(SIMPLE, COMPLEX))
    assert [(load.failure, load.resumed) for load in loads] == [(None, True)] * 4
    assert (len(browser.urls), tokens) == (7, [True, False, True] + [False] * 6)


@pytest.mark.parametrize("ca_file", [str(CA_FILE), None], ids=["the lab's root", "Mozilla's roots"])
async def test_an_untrusted_resolver_gets_one_warning_and_is_measured(caplog, ca_file):
    loads = await run(FULL, SELF_SIGNED, ca_file=ca_file, protocols=("doq", "dot", "do53_udp"), loads=1)
    assert [load.failure for load in loads] == [None] * 6
    reasons = [(SELF_SIGNED.ip, Problem.SELF_SIGNED), *[(FULL.ip, Problem.UNKNOWN_ISSUER)] * (not ca_file)]
    assert sorted(re.sub("over (doq|dot) ", "", message) for message in caplog.messages) == sorted(
        f"the certificate of {ip} is not trusted: {problem.words}; it is measured all the same"
        for ip, problem in reasons
    )
