"""The commands against a DoQ server on quic-go that sends Retry. test_stub.py has the stub."""

import json

import pytest

from tests.doqscan.campaigns.queries.rig import measure, printed
from tests.interop.real_servers import QUIC_GO, ZONE

pytestmark = pytest.mark.interop

HERE = ("--allow-reserved", "--query", ZONE)


def test_the_scanner_gets_retry_to_an_initial(doqscan, real_servers):
    found = printed(doqscan("scan", "127.0.3.0/30", "--allow-reserved", "--cooldown", 1, "--format", "jsonl"))
    assert [(each["ip"], each["port"], each["reply"]) for each in found] == [(QUIC_GO, 853, "retry")]


def test_the_verifier_names_the_library_and_what_it_offers(doqscan, real_servers):
    [record] = printed(doqscan("verify", f"{QUIC_GO}:853", *HERE, "--protocols", "doq", "--format", "jsonl"))
    expected = {"status": "answered", "quic_library": "quic-go", "versions": ["v1", "v2"], "alpns": ["doq"]}
    expected |= dict.fromkeys(("retry", "resumption", "zero_rtt", "new_token"), True)
    assert {name: record[name] for name in expected} == expected


def test_a_run_lists_it(doqscan, real_servers):
    doqscan("run", "127.0.3.0/30", *HERE, "--cooldown", 1)
    [row] = json.loads(doqscan("export", "--format", "json").stdout)
    assert [row[name] for name in ("ip", "port", "status", "quic_library")] == [
        QUIC_GO,
        853,
        "answered",
        "quic-go",
    ]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (True, True, True, False)),
        ({"zero_rtt": False}, (True, False, True, False)),
        ({"mode": "cold"}, (False, False, False, True)),
    ],
    ids=["early data", "resumed", "cold"],
)
async def test_only_a_cold_measurement_pays_for_retry(real_servers, options, expected):
    samples = await measure(QUIC_GO, protocols=["doq"], queries=[ZONE], rounds=3, **options)
    assert [(s.rcode, s.resumed, s.zero_rtt, s.token, s.retry) for s in samples] == [
        ("NOERROR", *expected)
    ] * 3


async def test_a_reused_connection_goes_past_the_first_hundred_streams(real_servers):
    samples = await measure(QUIC_GO, protocols=["doq"], queries=[ZONE], mode="reused", batch=250)
    assert [sample.rcode for sample in samples] == ["NOERROR"] * 250
