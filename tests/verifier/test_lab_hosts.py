"""The verifier against the lab's hosts, well-behaved or not."""

import asyncio
import json
import select
import socket
import time
from contextlib import ExitStack
from dataclasses import replace

import pytest

from blocklists.gate import Gate
from doqscan.lab.misbehaving import MISBEHAVING
from scanner.quic import V1, V2, draft
from tests.lab import BAIT, CA_FILE, DO53, DOX, EVERYTHING, Certificate, Host, differences, serving, truth
from tests.verifier.servers import endpoint
from verifier.settings import VerifySettings
from verifier.verify import verify

TIMEOUT = 2.5
_KINDS = {
    "plain": {},
    "everything": {"protocols": EVERYTHING, "zero_rtt": True, "new_token": True, "keepalive": True},
    "three_ports": {"ports": (784, 853, 8853), "protocols": DOX, "recursive": False},
    "v2_only": {"versions": (V2,), "zero_rtt": True},
    "many_versions": {"versions": (V1, V2, draft(34), draft(32), draft(29))},
    "no_negotiation": {"versions": (V1, draft(34), draft(29)), "ignores_reserved": True},
    "draft_34": {"versions": (draft(34),), "alpns": ("doq-i03",)},
    "draft_32": {"versions": (draft(32),), "alpns": ("doq-i02",), "zero_rtt": True},
    "draft_29_retry": {"versions": (draft(29),), "alpns": ("doq-i00",), "retry": True},
    "many_alpns": {"alpns": ("doq-i02", "doq", "dq", "doq-i11")},
    "retry": {"retry": True, "zero_rtt": True},
    "no_tickets": {"resumption": False},
    "p256_zero_rtt": {"only_p256": True, "zero_rtt": True},
    "large_chain": {"certificate": Certificate(large=True)},
    "large_chain_retry": {"certificate": Certificate(large=True), "retry": True},
    "expired": {"certificate": Certificate(expired=True)},
    "chainless": {"certificate": Certificate(chainless=True)},
    "old_web": {"protocols": DOX, "tls12": True, "http2": False},
    "fast_open": {"protocols": DOX, "fast_open": True},
    "ddr": {"protocols": EVERYTHING, "ddr": True, "dot_port": 8530, "doh_port": 8443, "doh_path": "/q"},
    "name_from_ddr": {"protocols": DO53 | {"doh"}, "ddr": True, "needs_name": True},
}
HOSTS = MISBEHAVING | {
    kind: Host(f"127.53.1.{number}", kind, **details)
    for number, (kind, details) in enumerate(_KINDS.items(), 1)
}


@pytest.fixture(scope="module")
def run(sealed):
    """All hosts verified at once, so that any that disturbs another shows."""

    async def collect():
        endpoints = [endpoint(host.ip, port) for host in HOSTS.values() for port in host.ports]
        settings = VerifySettings(timeout=TIMEOUT, ca_file=CA_FILE, audit=True)
        return {
            (str(record.ip), record.port): (record.to_json(), time.monotonic() - start)
            async for record in verify(endpoints, settings, Gate(allow_reserved=True))
        }

    with serving(list(HOSTS.values())), ExitStack() as stack:
        bait = []
        for kind in (socket.SOCK_DGRAM, socket.SOCK_STREAM):
            for port in (53, 80, 443, 853):
                bait.append(stack.enter_context(socket.socket(type=kind)))
                bait[-1].bind((BAIT, port))
                if kind == socket.SOCK_STREAM:
                    bait[-1].listen()
        start = time.monotonic()
        records = asyncio.run(collect())
        return records, select.select(bait, [], [], 0)[0]


def record_of(run, kind):
    return run[0][HOSTS[kind].ip, HOSTS[kind].ports[0]][0]


@pytest.mark.parametrize("kind", HOSTS)
def test_each_host_gets_the_right_record_within_its_deadline(run, kind):
    for expected in truth(HOSTS[kind]):
        record, seconds = run[0][expected["ip"], expected["port"]]
        assert differences(expected, record) == {}
        audit = record["audit"] and {
            key: record["audit"][key] for key in ("honest", "dnssec", "filters", "egress")
        }
        assert audit == expected["lab"]["audit"]
        assert seconds < 10 * TIMEOUT


def test_no_redirect_designation_or_preferred_address_is_followed(run):
    assert record_of(run, "ddr_elsewhere")["ddr"][0]["addresses"] == [BAIT]
    assert run[1] == []


def test_no_record_holds_a_control_character(run):
    text = json.dumps([record for record, _ in run[0].values()], ensure_ascii=False)
    assert text.isprintable() and "\\u00" not in text
    assert "nul\\x00.lab.test" in record_of(run, "hostile_names")["certificate"]["names"]


def test_both_tls_and_http_versions_are_found(run):
    new, old = (record_of(run, kind)["protocols"]["doh"] for kind in ("everything", "old_web"))
    assert (new["tls_versions"], new["http_versions"]) == (["1.2", "1.3"], ["1.1", "2"])
    assert (old["tls_versions"], old["http_versions"]) == (["1.2"], ["1.1"])


def test_the_name_and_method_that_worked_are_recorded(run):
    record = record_of(run, "needs_sni")
    assert (record["server_name"], record["certificate"]["valid_for_name"]) == ("dns.lab.test", True)
    assert record_of(run, "get_only")["protocols"]["doh3"]["method"] == "GET"


@pytest.mark.parametrize("way", ["refuses", "fails", "ignores"])
def test_a_query_that_is_turned_away_is_asked_again_by_the_certificates_name(run, way):
    record = record_of(run, f"{way}_without_name")
    assert (record["status"], record["server_name"]) == ("resolves", "dns.lab.test")


def test_a_refusal_that_no_name_changes_is_recorded_without_one(run):
    record = record_of(run, "three_ports")
    assert [(each["rcode"], each["server_name"]) for each in (record, record["protocols"]["dot"])] == [
        ("REFUSED", None)
    ] * 2


def test_unknown_versions_are_listed_in_hex(run):
    assert record_of(run, "unknown_versions")["versions"] == ["0xfaceb002", "0x51303530"]


@pytest.mark.long
def test_a_name_given_by_the_user_opens_a_server_that_tells_none(sealed, doqscan):
    host = replace(MISBEHAVING["needs_secret_sni"], ip="127.53.2.1")
    with serving([host]):
        done = doqscan("verify", "127.53.2.1:853", "--allow-reserved", "--sni=dns.lab.test", "--format=jsonl")
    assert json.loads(done.stdout)["status"] == "resolves"
