"""kdig resolves through the stub to Knot, Hickory and dnsdist, over every transport that they have."""

import asyncio
import json
import signal
import subprocess
from contextlib import contextmanager

import pytest

from blocklists.gate import Gate
from doqscan.stub.forwarder import Forwarder
from doqscan.stub.names import to_wire
from doqscan.stub.upstreams import parse_upstream
from doqscan.stub.wire import Question
from tests.commands import started
from tests.interop.real_servers import DNSDIST, HICKORY, KNOT, NAME, PEERS, ZONE
from tests.waiting import eventually
from verifier.certificates.chain import Authorities
from verifier.clients import Session

pytestmark = pytest.mark.interop

URLS = [
    *(f"{scheme}://{KNOT}" for scheme in ("udp", "tcp", "tls", "quic")),
    *(f"{scheme}://{ip}" for ip in (HICKORY, DNSDIST) for scheme in ("udp", "tcp", "tls", "https")),
    f"quic://{HICKORY}:8853",
]
ENCRYPTED = [url for url in URLS if not url.startswith(("udp", "tcp"))]


@contextmanager
def stub(tmp_path, *arguments):
    """Yields a list, which gets the rows of the stub's table."""
    log, table = tmp_path / "log", []
    with started("stub", *arguments, "--allow-reserved", "-o", "table.json", log=log) as process:
        eventually(lambda: "listening on" in log.read_text())
        yield table
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 130
    table += json.loads((tmp_path / "table.json").read_text())


def kdig(*words):
    done = subprocess.run(
        [PEERS / "kdig", "@127.0.0.1", "-p", "5300", "+retry=0", "+timeout=6", *words],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.parametrize("url", URLS)
def test_kdig_resolves_through_the_stub(real_servers, tmp_path, url):
    names = [f"n{number}.{ZONE}" for number in range(250)]  # Hickory takes 99 on a connection
    with stub(tmp_path, "--upstream", f"{url}#{NAME}", "--ca-file", real_servers.cert, "--no-cache") as table:
        assert kdig("+short", *names).split() == ["127.0.9.9"] * 250
        assert (
            kdig("+short", "+tcp", "+keepopen", "+dnssec", "+cookie", *names[:5]).split() == ["127.0.9.9"] * 5
        )
        if DNSDIST not in url:
            assert kdig("+short", ZONE, "SOA") == f"ns.{ZONE}. hostmaster.{ZONE}. 1 3600 600 86400 300\n"
            assert "status: NXDOMAIN" in kdig(f"absent.ns.{ZONE}", "TXT")
    assert [(row["state"], row["failures"]) for row in table] == [("up", 0)]


def test_a_certificate_that_is_not_trusted_gets_no_query_unless_insecure(real_servers, tmp_path):
    upstreams = [f"--upstream={url}#{NAME}" for url in ENCRYPTED]
    with stub(tmp_path, *upstreams) as table:
        assert "status: SERVFAIL" in kdig(ZONE)
    assert (tmp_path / "log").read_text().count("the certificate is not trusted") == len(table) == 7
    with stub(tmp_path, *upstreams, "--insecure"):
        assert kdig("+short", ZONE) == "127.0.9.9\n"


@pytest.mark.parametrize("url", URLS)
async def test_bursts_lose_no_query_and_later_connections_are_resumed(real_servers, url):
    upstream, trust = parse_upstream(url), Authorities(str(real_servers.cert))
    questions = [Question(to_wire(f"n{number}.{ZONE}"), 1) for number in range(400)]
    with Gate(allow_reserved=True) as gate:
        session = Session(server_name=NAME)
        async with Forwarder(
            upstream.protocol, upstream.endpoint, gate, session, authorities=trust
        ) as forwarder:
            for _ in range(3):
                await forwarder.drop()
                replies = await asyncio.gather(*map(forwarder.resolve, questions))
                assert [reply.body.count(bytes([127, 0, 9, 9])) for reply in replies] == [1] * 400
    assert any(handshake.resumed for handshake in forwarder.handshakes) == (url in ENCRYPTED)
