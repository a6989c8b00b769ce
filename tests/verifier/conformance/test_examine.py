"""Each check against the lab host that breaks its rule, and the plain host over a lossy path."""

import asyncio
from dataclasses import replace
from ipaddress import ip_address

import pytest

from blocklists.errors import InputError
from blocklists.gate import Gate
from doqscan.lab.misbehaving import MISBEHAVING
from doqscan.lab.nonconforming import NONCONFORMING
from tests.lab import CA_FILE, DOX, EVERYTHING, Certificate, Host, Link, serving
from verifier.conformance.catalogue import CHECKS
from verifier.conformance.examine import Roster, examine
from verifier.conformance.findings import CheckSettings
from verifier.conformance.witness import Witness
from verifier.settings import VerifySettings
from verifier.target import Target

NAME = "dns.lab.test"
FAILS = {"handshake", "answer", "version", "alpn", "framing", "fin", "response_id", "certificate", "name"}


def examined(hosts, name=NAME, timeout=10, **settings):
    targets = [Target(ip_address(host.ip), host.ports[0], name) for host in hosts]
    dialing = VerifySettings(ca_file=CA_FILE, timeout=timeout)
    found = []
    for start in range(0, len(targets), 16):
        work = examine(targets[start : start + 16], dialing, CheckSettings(**settings), Gate(True))
        found += asyncio.run(work)
    return found


def faults(examination):
    return {each.check: each.result for each in examination.findings if each.result != "pass"}


def finding(examination, check):
    return next(each for each in examination.findings if each.check == check)


@pytest.fixture(scope="module")
def by_kind(sealed):
    with serving(list(NONCONFORMING.values())):
        return dict(zip(NONCONFORMING, examined(NONCONFORMING.values()), strict=True))


def test_every_check_has_a_host():
    assert {check.name for check in CHECKS} <= set(NONCONFORMING)


@pytest.mark.long
@pytest.mark.parametrize("kind", NONCONFORMING)
def test_a_host_that_breaks_one_rule_gets_one_finding(by_kind, kind):
    check, found = kind.partition(":")[0], faults(by_kind[kind])
    if check in ("handshake", "answer"):  # the checks that need them cannot be tried
        found = {name: result for name, result in found.items() if result != "skip"}
    assert found == ({} if check == "plain" else {check: "fail" if check in FAILS else "warn"})
    assert check == "plain" or finding(by_kind[kind], check).remedy


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "check", "detail"),
    [
        ("plain", "padding", "the response is padded in EDNS, to 468 bytes"),
        ("plain:pads_packets", "padding", "the response is padded in QUIC"),
        ("plain", "nonzero_id", "gets DOQ_PROTOCOL_ERROR"),
        ("plain:ignores_errors", "nonzero_id", "gets no answer"),
        ("response_id", "response_id", "the response has ID 4660"),
        ("parallel", "parallel", "1 of 4 queries at once got a response"),
        ("amplification", "amplification", "costs a round trip"),
        ("amplification:exceeds", "amplification", "before our address was validated"),
        ("resumption", "resumption", "gives no session ticket"),
        ("resumption:token", "resumption", "with the server's own token fails"),
        ("ddr", "ddr", "DDR names DoQ on port 8530, which fails"),
        ("ddr:name", "ddr", "DDR names other.lab.test for DoQ on port 853, which its certificate does not"),
    ],
)
def test_a_finding_says_what_was_seen(by_kind, kind, check, detail):
    assert detail in finding(by_kind[kind], check).detail


def test_other_ways_to_be_right_are_no_finding(sealed):
    ways = [
        {"retry": True, "new_token": True, "zero_rtt": True, "certificate": Certificate(large=True)},
        {"alpns": ("doq-i11", "doq")},
        {"ddr": True, "protocols": EVERYTHING, "doh_path": "/q", "dot_port": 8530},
        {"ddr": True, "relays_ddr": True, "protocols": DOX},
        {"needs_name": True, "only_p256": True},
        {"recursive": False},
    ]
    hosts = [Host(f"127.53.0.{number}", **way) for number, way in enumerate(ways, 1)]
    with serving(hosts):
        found = examined(hosts)
    assert list(map(faults, found)) == [{}, {}, {}, {}, {}, {"large_answer": "skip"}]
    assert finding(found[0], "resumption").detail.endswith("its token is accepted")
    assert finding(found[2], "ddr").detail == (
        "its DDR records lead to DoQ on port 853, DoT on port 8530, DoH on port 443, DoH3 on port 443"
    )
    assert "authoritative" in finding(found[5], "answer").detail


def test_without_a_name_the_certificate_must_cover_the_address(sealed):
    plain = Host("127.53.0.1")
    hosts = [
        plain,
        Host("127.53.0.2", certificate=Certificate(addresses=("127.53.0.2",))),
        Host("127.53.0.3", needs_name=True),
        Host("127.53.0.4", certificate=replace(plain.certificate, addresses=("127.53.0.4",), expired=True)),
    ]
    with serving(hosts):
        unnamed, covered, strict, expired = examined(hosts, name=None)
    assert (faults(unnamed), faults(covered)) == ({"name": "fail"}, {})
    assert "ADDRESS#NAME" in finding(unnamed, "name").remedy
    assert "ADDRESS#NAME" in finding(strict, "handshake").remedy
    assert faults(expired) == {"certificate": "fail", "expiry": "warn"}
    assert finding(expired, "certificate").remedy.startswith("Renew")


@pytest.mark.long
def test_a_hostile_host_gets_a_verdict_like_any_other(sealed):
    with serving(hosts := [host for host in MISBEHAVING.values() if not host.needs_name]):
        found = examined(hosts, timeout=1)
    for host, each in zip(hosts, found, strict=True):
        stopped = {check for check in ("handshake", "answer") if finding(each, check).result == "fail"}
        expected = {"failed": {"handshake"}, "handshake": {"answer"}}.get(host.status, set())
        assert (host.kind, stopped) == (host.kind, expected)


def test_a_lost_packet_is_no_finding(devices):
    hosts = [Host(f"127.53.0.{number}", new_token=True) for number in range(1, 21)]
    with serving(hosts, Link(round_trip=0.02, loss=0.02)):
        assert list(map(faults, examined(hosts))) == [{}] * 20


def test_gentle_sends_no_malformed_message(sealed, monkeypatch):
    sent, send = [], Witness.send
    monkeypatch.setattr(Witness, "send", lambda self, data: sent.append(data) or send(self, data))

    def malformed():
        return sum(int.from_bytes(data[:2]) != len(data) - 2 or data[2:4] != bytes(2) for data in sent) + sum(
            b"\x00\x0b\x00\x00" in data
            for data in sent  # the option edns-tcp-keepalive
        )

    with serving([host := Host("127.53.0.1")]):
        (gentle,) = examined([host], gentle=True)
        assert sent and malformed() == 0
        examined([host])
    assert malformed() == 4
    assert faults(gentle) == dict.fromkeys(
        ("nonzero_id", "keepalive", "short_message", "second_query"), "skip"
    )


def test_the_seventeenth_address_needs_gentle():
    def enrol(addresses, ports, **settings):
        roster = Roster(CheckSettings(**settings), gate)
        for number in range(addresses):
            for port in ports:
                roster.add(Target(ip_address("127.0.0.1") + number, port))
        return len(roster.targets)

    with Gate(True) as gate:
        assert (enrol(16, (853, 853, 784)), enrol(17, [853], gentle=True)) == (32, 17)
        with pytest.raises(InputError, match="more than 16 addresses need --gentle"):
            enrol(17, [853], skip=["keepalive"])
