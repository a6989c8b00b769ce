"""Servers by name, and exports read back, through the commands."""

import json

import pytest

from tests.lab import CA_FILE, Certificate, Host, serving
from tests.names import name_server

STRICT = Host("127.53.6.1", certificate=Certificate.of("strict.lab.test"), needs_name=True)
TWINS = [Host(f"127.53.6.{n}", ports=(8853,), certificate=Certificate.of("twin.lab.test")) for n in (2, 3)]
ZONE = {"strict.lab.test": [STRICT.ip], "twin.lab.test": [host.ip for host in TWINS]}
EVERY_ONE = [("127.53.6.1", 853, "strict.lab.test"), *((host.ip, 8853, "twin.lab.test") for host in TWINS)]
QUICK = ("--allow-reserved", "--protocols=doq", "--basic", "--ca-file", CA_FILE, "--format=jsonl")


@pytest.fixture(scope="module")
def hosts(sealed):
    with serving([STRICT, *TWINS]):
        yield


@pytest.fixture
def resolver(hosts):
    with name_server(ZONE) as server:
        yield server


def verified(done):
    records = [
        record for record in map(json.loads, done.stdout.splitlines()) if record["status"] == "resolves"
    ]
    assert all(record["certificate"]["valid_for_name"] for record in records)
    return sorted((record["ip"], record["port"], record["server_name"]) for record in records)


def test_each_address_of_a_name_passes_the_gate_and_a_bad_name_stops_no_other(doqscan, resolver, tmp_path):
    (tmp_path / "block.txt").write_text("127.53.6.3\n")
    targets = (
        "quic://no.lab.test",
        "twin.lab.test:8853",
        "twin.lab.test:8853",
        "127.53.6.1@853#strict.lab.test",
    )
    done = doqscan("verify", *targets, "--resolver", resolver.at, "-b", "block.txt", *QUICK)
    assert verified(done) == EVERY_ONE[:2]
    assert sorted(resolver.asked) == ["no.lab.test"] * 2 + ["twin.lab.test"] * 2  # A and AAAA, once
    assert done.stderr.splitlines() == [
        "blocklist block.txt holds 1 address",
        f"warning: no.lab.test does not resolve: {resolver.at} says NXDOMAIN",
        "3 endpoints: 2 verified, 2 answered, 2 resolve",
        "warning: 1 excluded, by the blocklist block.txt (1)",
    ]


@pytest.mark.long
def test_what_is_exported_is_verified_again(doqscan, resolver, tmp_path):
    first = doqscan(
        "verify", "quic://strict.lab.test", "quic://twin.lab.test:8853", "--resolver", resolver.at, *QUICK
    )
    assert verified(first) == EVERY_ONE
    doqscan("import", "--verified", "--date", "2026-01-05", "-", input=first.stdout)
    resolver.asked.clear()
    stamps = doqscan("export", "--format", "stamps").stdout
    assert (
        verified(doqscan("verify", "-i", "-", "--resolver", resolver.at, *QUICK, input=stamps)) == EVERY_ONE
    )
    assert resolver.asked == []
    urls = doqscan("export", "--format", "dnsproxy").stdout
    assert verified(doqscan("verify", "-i", "-", "--resolver", resolver.at, *QUICK, input=urls)) == EVERY_ONE


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("no.lab.test", "--allow-reserved"), "no target has an address"),
        (("twin.lab.test",), "--resolver 127.0.0.1 is excluded, by the reserved ranges"),
        (("twin.lab.test", "127.0.0.300", "--allow-reserved"), "300 is not from 0 to 255"),
        (("servers.txt", "--allow-reserved"), "servers.txt is a file; read it with -i"),
    ],
)
def test_bad_input_costs_no_needless_look_up(doqscan, resolver, tmp_path, arguments, message):
    (tmp_path / "servers.txt").write_text("127.53.6.1\n")
    assert message in doqscan("verify", *arguments, "--resolver", resolver.at, status=2).stderr
    assert set(resolver.asked) <= {"no.lab.test"}
