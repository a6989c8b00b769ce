"""`doqscan check` against real servers, and its metrics against promtool."""

import json
import subprocess

import pytest

from tests.interop.real_servers import HICKORY, KNOT, NAME, QUIC_GO, ZONE

pytestmark = pytest.mark.interop

ANSWERED = dict.fromkeys(("nonzero_id", "keepalive", "second_query"), "warn")


@pytest.fixture
def check(doqscan, real_servers):
    def run(target, *words):
        trust = ("--allow-reserved", "--ca-file", real_servers.cert)
        return doqscan("check", f"{target}#{NAME}", "--query", ZONE, *trust, *words).stdout

    return run


def findings(check, target):
    rows = {row["check"]: row for row in json.loads(check(target, "--format", "json"))}
    return rows, {name: row["result"] for name, row in rows.items() if row["result"] != "pass"}


def test_knot(check):
    rows, faults = findings(check, KNOT)
    assert faults == ANSWERED | {"large_answer": "skip", "resumption": "warn"}
    assert rows["answer"]["detail"] == "an authoritative server (NOERROR)"
    assert rows["padding"]["detail"].endswith("in EDNS, to 468 bytes")
    assert rows["short_message"]["detail"].endswith("gets no answer")
    assert "own token fails" in rows["resumption"]["detail"]


def test_hickory(check):
    rows, faults = findings(check, f"{HICKORY}:8853")
    assert faults == ANSWERED | {"large_answer": "skip", "padding": "warn", "port": "warn"}
    assert rows["short_message"]["detail"].endswith(("is reset, with code 2", "with code 0x0"))


def test_quic_go_with_retry(check):
    rows, faults = findings(check, QUIC_GO)
    # It checks the ID and the length, and relays all else to Knot's plain port, where nothing is padded.
    assert faults == {"large_answer": "skip", "keepalive": "warn", "padding": "warn"}
    assert rows["resumption"]["detail"].endswith("its token is accepted")


def test_promtool_accepts_the_metrics(check):
    metrics = check(KNOT, "--gentle", "--format", "prometheus")
    assert 'doqscan_check_success{ip="127.0.1.1",name="dns.example.test",port="853"} 1.0' in metrics
    subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)
