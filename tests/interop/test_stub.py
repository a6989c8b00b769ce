"""kdig resolves through the stub to Knot, Hickory, dnsdist and quic-go, over each of their transports."""

import asyncio
import itertools
import json
import signal
import subprocess
from contextlib import contextmanager

import pytest

from blocklists.gate import Gate
from doqscan.forwarding import pool
from doqscan.forwarding.forwarder import Forwarder
from doqscan.forwarding.wire import Outgoing, Question
from doqscan.stub.names import to_wire
from doqscan.stub.upstreams import parse_upstream
from tests.commands import started
from tests.interop.real_servers import DNSDIST, HICKORY, KNOT, NAME, PEERS, QUIC_GO, ZONE
from tests.verifier.servers import endpoint, listening
from tests.waiting import eventually
from verifier.certificates.chain import Authorities
from verifier.clients import CLIENTS, Options, Session

pytestmark = pytest.mark.interop

URLS = [
    *(f"{scheme}://{KNOT}" for scheme in ("udp", "tcp", "tls", "quic")),
    *(f"{scheme}://{ip}" for ip in (HICKORY, DNSDIST) for scheme in ("udp", "tcp", "tls", "https")),
    f"quic://{HICKORY}:8853",
    f"quic://{QUIC_GO}",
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
    assert (tmp_path / "log").read_text().count("the certificate is not trusted") == len(table) == 8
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
            # A burst may end while its last connection has no ticket yet, and Knot DNS fails two tokens.
            for _ in range(4):
                await forwarder.drop()
                await forwarder.resolve(questions[0])
    assert any(handshake.resumed for handshake in forwarder.handshakes) == (url in ENCRYPTED)


class LossyPath(asyncio.DatagramProtocol):
    """A relay for one client. It delays each datagram, and loses every seventh of the client's late ones."""

    def __init__(self, server):
        self.server, self.numbers = server, itertools.count(-10)

    def connection_made(self, transport):
        self.transport, self.endpoint = transport, endpoint(*transport.get_extra_info("sockname"))

    def datagram_received(self, data, address):
        if address != self.server:
            self.client = address
            if (number := next(self.numbers)) > 0 and number % 7 == 0:
                return
        to = self.client if address == self.server else self.server
        asyncio.get_running_loop().call_later(0.02, self._pass, data, to)

    def _pass(self, data, address):
        if not self.transport.is_closing():
            self.transport.sendto(data, address)


@pytest.mark.parametrize(("ip", "is_knot"), [(KNOT, True), (QUIC_GO, False)])
async def test_one_connection_outlasts_the_loss_of_queries(real_servers, monkeypatch, ip, is_knot):
    """Knot DNS drops a connection on which a lost query is sent again after a later one."""
    clients, asked = [], []

    def make_client(_):
        clients.append(CLIENTS["doq"](path.endpoint, gate, None, Options(timeout=20)))
        return clients[-1]

    monkeypatch.setattr(pool, "MAX_CONNECTIONS", 1)
    with Gate(allow_reserved=True) as gate:
        async with listening(LossyPath((ip, 853))) as path, asyncio.timeout(60):
            connections = pool.Pool(make_client, 20)
            for number in range(150):
                asked.append(
                    connections.ask(Outgoing(Question(to_wire(f"n{number}.{ZONE}"), 1), padded=True))
                )
                await asyncio.sleep(0.01)
            replies = await asyncio.gather(*asked)
            await connections.hang_up(wants_ticket=False)
    assert [reply.counts[0] for reply in replies] == [1] * 150
    assert [client.engine.is_knot for client in clients] == [is_knot]
