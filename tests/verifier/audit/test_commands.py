"""The audit as a user meets it: on the card, in CSV, in the inventory, and on the information page."""

import csv
import json

import pytest

from tests.lab import CA_FILE, Certificate, Host, serving

HOSTS = [
    Host(f"127.53.7.{number}", certificate=Certificate.of(f"dns.operator-{number}.test"), **habits)
    for number, habits in enumerate(
        [
            {"validates": True, "blocks": ("malware", "ads"), "egress": "127.8.0.1", "post_quantum": True},
            {"rewrites_nxdomain": True},
            *[{}] * 4,
        ],
        1,
    )
]
EXPIRED = Host("127.53.8.1", ports=(8853,), certificate=Certificate(expired=True), lies=True)
FLAGS = ("--allow-reserved", "--audit", "--protocols", "doq", "--ca-file", CA_FILE)
STALE = 'known = { "a.root-servers.net" = ["127.0.0.9"] }\nabsent = "example"\n'


@pytest.fixture(scope="module", autouse=True)
def lab(sealed):
    with serving([*HOSTS, EXPIRED]):
        yield


def test_the_card_leads_with_the_port_that_works_and_gives_reasons(doqscan):
    lines = [
        " ".join(line.split())
        for line in doqscan("verify", EXPIRED.ip, *FLAGS, "--format=card").stdout.splitlines()
    ]
    assert lines[2] == "DoQ 8853 resolves (NOERROR)"
    assert {
        "audit honest: no, DNSSEC: no, filters: none",
        "it gives 192.0.2.66 for a.root-servers.net",
        "because it, or an issuer's certificate, has expired",
        "To test it against RFC 9250: doqscan check 127.53.8.1:8853",
    } <= set(lines)


def test_csv_has_the_findings_and_ends_with_valid_for_name(doqscan):
    done = doqscan("verify", "127.53.7.1:853#other.test", *FLAGS, "--format=csv")
    (row,) = csv.DictReader(done.stdout.splitlines())
    assert list(row.items())[-5:] == [
        ("honest", "true"),
        ("dnssec", "true"),
        ("filters", "ads malware"),
        ("egress", "127.8.0.1"),
        ("valid_for_name", "false"),
    ]
    assert (row["post_quantum"], row["answer_addresses"]) == ("true", "192.0.2.1")


def test_verify_warns_of_a_stale_control(doqscan, tmp_path):
    (tmp_path / "c.toml").write_text(STALE)
    done = doqscan("verify", "127.53.7.1-127.53.7.6", "-p853", *FLAGS, "--basic", "--controls=c.toml")
    assert "`known a.root-servers.net` is void: 6 of 6 resolvers fail it" in done.stderr


@pytest.mark.long
def test_run_voids_a_stale_control_and_still_catches_the_liar(doqscan, database_url, tmp_path):
    (tmp_path / "c.toml").write_text(STALE)
    done = doqscan("run", "127.53.7.0/29", "-p853", "-r0", "-c0.5", *FLAGS, "--controls=c.toml")
    assert "audited with 2 control questions" in done.stderr
    assert "`known a.root-servers.net` is void for scan 1" in done.stderr
    found = doqscan("sql", "SELECT honest FROM resolvers ORDER BY ip", "--format=json").stdout
    assert [row["honest"] for row in json.loads(found)] == [True, False, True, True, True, True]


@pytest.mark.parametrize("audit", [False, True])
def test_the_information_page_mentions_an_audit_only_if_there_is_one(doqscan, tmp_path, audit):
    doqscan("page", "site", "--contact", "https://scan.example.org/", *["--audit"] * audit)
    assert ("an audit of at most 16" in (tmp_path / "site" / "index.html").read_text()) is audit
