"""What a target brings with it or leads to: names, a settled verdict, and DDR's ports."""

from dataclasses import replace
from ipaddress import ip_address

import pytest

from blocklists.errors import InputError
from doqscan.lab.hosts import Service
from tests.lab import BAIT, DO53, DOX, Certificate, Host, serving
from tests.verifier.servers import endpoint, verified
from tests.wire import watching_loopback
from verifier.record import PROTOCOLS
from verifier.settings import VerifySettings
from verifier.settled import settled_fields
from verifier.target import Target

NAME = "dns.lab.test"
HOSTS = {
    "plain": Host("127.53.9.1", protocols=DOX),
    "strict": Host("127.53.9.2", needs_name=True),
    "strict_with_dot": Host("127.53.9.3", needs_name=True, protocols=DOX),
    "wildcard": Host(
        "127.53.9.4", needs_name=True, protocols=DOX, certificate=Certificate.of("*.w.lab.test")
    ),
    "web": Host("127.53.9.5", service=Service.HTTP3, protocols=DO53),
    "foreign": Host("127.53.9.6", versions=(0xFACEB002, 0x51303530)),
    "unscanned": Host("127.53.9.7", ports=(8530, 8531), ddr=True, protocols=DO53),
    "many_ports": Host("127.53.9.8", ports=tuple(range(9000, 9010)), ddr=True, protocols=DO53),
    "relay": Host("127.53.9.9", ports=(853, 8530), ddr=True, relays_ddr=True, protocols=DO53),
    "elsewhere": Host("127.53.9.10", ports=(853, 8530), ddr=True, ddr_hint=BAIT, protocols=DO53),
    "strict_unscanned": Host("127.53.9.11", ports=(8530,), needs_name=True, ddr=True, protocols=DO53),
    "retries_once": Host("127.53.9.12", retry_once=True, wrong_framing=True),
}


@pytest.fixture(scope="module", autouse=True)
def lab(sealed):
    with serving(list(HOSTS.values())):
        yield


def target(kind, name=None, port=853, **more):
    return Target(ip_address(HOSTS[kind].ip), port, name, **more)


def test_names_are_taken_in_any_letter_case():
    assert target("plain", "DNS.Lab.Test.") == target("plain", NAME)
    assert VerifySettings(protocols=("DoT", "DOQ"), survey="Resolvers") == VerifySettings(
        protocols=("doq", "dot"), survey="resolvers"
    )
    with pytest.raises(InputError, match="is not a host name"):
        target("plain", "a b")


@pytest.mark.parametrize("workers", [1, 2])
async def test_two_names_at_one_address_are_each_sent_on_every_protocol(workers):
    given = [target("plain", name) for name in (NAME, "other.test", None, NAME.upper())]
    records = await verified(*given, protocols=PROTOCOLS, basic=True, sni="usual.test", workers=workers)
    found = [
        {
            (each.server_name, each.certificate.valid_for_name)
            for each in (r, r.protocols["dot"], r.protocols["doh"])
        }
        for r in sorted(records, key=lambda record: record.server_name)
    ]
    assert found == [{(NAME, True)}, {("other.test", False)}, {("usual.test", False)}]


@pytest.mark.parametrize(
    ("kind", "likely", "expected"),
    [
        ("strict", NAME, ("resolves", NAME)),
        ("strict", "stale.test", ("failed", None)),
        ("strict_with_dot", "stale.test", ("resolves", NAME)),
        ("plain", NAME, ("resolves", NAME)),
        ("plain", "stale.test", ("resolves", None)),
        ("wildcard", None, ("resolves", "dns.w.lab.test")),
    ],
)
async def test_a_likely_name_is_kept_only_where_it_fits(kind, likely, expected):
    (record,) = await verified(target(kind, likely_name=likely), protocols=("doq", "dot"), basic=True)
    assert (record.status, record.server_name) == expected


async def test_survey_resolvers_spares_all_but_resolvers_and_those_that_want_a_name():
    kinds = ("plain", "strict", "strict_with_dot", "web", "foreign")
    with watching_loopback() as wire:
        records = await verified(*map(target, kinds), protocols=PROTOCOLS, basic=True, survey="resolvers")
    found = [(r.verified, any(r.protocols.values())) for r in sorted(records, key=lambda record: record.ip)]
    assert found == [(True, True), (False, True), (True, True), (False, False), (False, False)]
    spared = {target(kind).ip.packed for kind in ("web", "foreign")}
    assert {(protocol, port) for _, ip, protocol, port in wire.packets if ip in spared} == {(17, 853)}


async def test_a_port_that_is_verified_by_the_name_of_another_is_surveyed_too():
    ip = "127.53.9.20"
    with serving([Host(ip, ports=(784,), needs_name=True), Host(ip, protocols=DO53)]):
        ports = (Target(ip_address(ip), port) for port in (784, 853))
        records = await verified(*ports, protocols=("doq", "do53_udp"), basic=True, survey="resolvers")
    found = {r.port: (r.status, r.protocols["do53_udp"] and r.protocols["do53_udp"].status) for r in records}
    assert found == dict.fromkeys((784, 853), ("resolves", "resolves"))


async def test_a_settled_verdict_is_the_one_that_a_connection_gives():
    (record,) = await verified(target("foreign"))
    assert replace(record, **settled_fields("version_negotiation", ("0xfaceb002", "0x51303530"))) == record


@pytest.mark.parametrize(
    "reply",
    [
        ("version_negotiation", ("0xfaceb002", "draft-29")),
        ("version_negotiation", ()),
        ("initial", ("v1",)),
        ("retry", ("0xfaceb002",)),
    ],
)
def test_any_other_reply_settles_nothing(reply):
    assert settled_fields(*reply) is None


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "given", "followed"),
    [
        ("unscanned", [853, 8531], [8530]),
        ("many_ports", [853], [9000, 9001, 9002, 9003]),
        ("strict_unscanned", [853], [8530]),
        ("relay", [853], []),
        ("elsewhere", [853], []),
    ],
)
async def test_only_a_hosts_own_ddr_is_followed_and_each_port_gets_one_record(kind, given, followed):
    host, options = HOSTS[kind], {"protocols": ("doq", "do53_udp"), "basic": True, "concurrency": 1}
    with watching_loopback() as wire:
        records = await verified(*(endpoint(host.ip, port) for port in given), follow_ddr=True, **options)
    assert sorted((r.port, r.verified) for r in records) == [
        (p, p in host.ports) for p in sorted(given + followed)
    ]
    assert not wire.times_to(BAIT)
    assert [record.port for record in await verified(endpoint(host.ip), **options)] == [853]


async def test_a_retry_counts_though_a_later_connection_is_the_one_described():
    (record,) = await verified(target("retries_once"), basic=True, timeout=2)
    assert (record.status, record.retry) == ("resolves", True)
