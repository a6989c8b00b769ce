"""The commands against a DoQ server on quic-go that sends Retry. test_stub.py has the stub."""

import json

import pytest

from blocklists.gate import Gate
from tests.doqscan.campaigns.queries.rig import measure, printed
from tests.doqscan.test_handshakes import ask_the_stub
from tests.interop.real_servers import NAME, QUIC_GO, QUIC_GO_AT_ONCE, ZONE
from tests.verifier.servers import endpoint
from tests.waiting import eventually
from verifier.clients import CLIENTS, Options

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


@pytest.mark.parametrize(("name", "ip"), [("quic-go", QUIC_GO), ("quic-go-at-once", QUIC_GO_AT_ONCE)])
async def test_no_command_makes_it_log_an_error(doqscan, real_servers, tmp_path, name, ip):
    def errors():
        return [
            line for line in (real_servers.folder / f"{name}.log").read_text().splitlines() if "ERROR" in line
        ]

    assert len(printed(doqscan("scan", ip, "--allow-reserved", "-c", 1, "-P", 3, "--format", "jsonl"))) == 1
    for command in ("run", "weekly"):
        [row] = printed(doqscan(command, ip, *HERE, "-c", 1, "--audit", "--format", "jsonl"))
        assert row["resolvers" if command == "run" else "doq"] == 1
    assert "1 answered" in doqscan("verify", ip, *HERE, "--audit").stderr
    for mode in ("resumed", "cold", "reused"):
        assert (await measure(ip, protocols=["doq"], queries=[ZONE], mode=mode))[0].rcode == "NOERROR"
    assert ask_the_stub(tmp_path, f"quic://{ip}#{NAME}", ZONE) == "SERVFAIL"
    assert ask_the_stub(tmp_path, f"quic://{ip}#{NAME}", ZONE, "--insecure") == "NOERROR"
    assert errors() == []
    with Gate(True) as gate, CLIENTS["doq"](endpoint(ip, 853), gate, options=Options(thrifty=True)) as client:
        await client.connect()  # and it is closed before its Finished has left
    assert len(eventually(errors)) == 1
