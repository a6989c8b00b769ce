"""No command breaks off a handshake, as a host shows that never recovers from one."""

import asyncio
import json
import signal
from contextlib import asynccontextmanager, suppress

import dns.message
import dns.query
import pytest
from aioquic.quic.events import StreamDataReceived

from blocklists.gate import Gate
from doqscan.forwarding.forwarder import Forwarder
from doqscan.forwarding.wire import Question
from doqscan.lab.misbehaving import MISBEHAVING
from doqscan.lab.servers.quic import QuicListener
from doqscan.stub.names import to_wire
from scanner.quic import parse_long_header
from tests.commands import started
from tests.doqscan.stub.rig import free_port
from tests.lab import CA_FILE, Link, serving
from tests.verifier.servers import endpoint, listening
from tests.waiting import eventually, until
from verifier.attempts.single import Budget, Dialer
from verifier.certificates.chain import Authorities
from verifier.clients import CLIENTS, Options
from verifier.failures import AttemptFailed
from verifier.settings import VerifySettings
from verifier.verify import verify

pytestmark = pytest.mark.usefixtures("sealed")

FRAGILE = MISBEHAVING["fragile"]
AT = endpoint(FRAGILE.ip, 853)


class Lossy(QuicListener):
    """Loses each connection's first datagram that follows its ClientHello, and so the client's Finished."""

    def __init__(self):
        super().__init__(FRAGILE, 853, FRAGILE.alpns)
        self.spoiled = set()

    def datagram_received(self, data, addr):
        session = (header := parse_long_header(data)) and self.sessions.get(header.destination_id)
        if session and session._streams and session not in self.spoiled:
            self.spoiled.add(session)
        else:
            super().datagram_received(data, addr)


@asynccontextmanager
async def surviving(listener=None, expected=True):
    listener = listener or Lossy()
    with Gate(allow_reserved=True) as gate:
        async with listening(listener, FRAGILE.ip, 853):
            yield gate, listener
            await until(lambda: not listener.sessions)
    assert listener.accepting is expected


async def test_the_host_accepts_nobody_after_one_broken_off_handshake():
    async with surviving(QuicListener(FRAGILE, 853, FRAGILE.alpns), expected=False) as (gate, listener):
        with CLIENTS["doq"](AT, gate, options=Options(thrifty=True)) as client:
            await client.connect()  # its Finished waits for a query
        await until(lambda: not listener.accepting)
        with CLIENTS["doq"](AT, gate, options=Options(timeout=0.1)) as client, pytest.raises(AttemptFailed):
            await client.connect()


@pytest.mark.long
async def test_the_verifier_repeats_a_lost_finished_before_it_closes():
    async with surviving() as (gate, listener):
        [record] = [each async for each in verify([AT], VerifySettings(protocols=("doq",)), gate)]
    assert (record.status, record.zero_rtt, record.post_quantum) == ("resolves", True, False)
    assert len(listener.spoiled) == 3  # the first, the resumed one, and the post-quantum one


async def test_an_interrupted_attempt_finishes_its_handshake_first():
    async with surviving() as (gate, listener):
        dialer = Dialer(VerifySettings(), gate)
        attempt = asyncio.create_task(dialer.attempt(dialer.call("doq", AT), Budget(5)))
        while not listener.sessions:
            await asyncio.sleep(0)
        attempt.cancel()
        with suppress(asyncio.CancelledError):
            await attempt
    assert attempt.cancelled() and len(listener.spoiled) == 1


async def test_no_attempt_starts_with_too_little_time_to_finish():
    async with surviving() as (gate, _):
        dialer = Dialer(VerifySettings(), gate)
        attempt = await dialer.attempt(dialer.call("doq", AT), Budget(0.001))
    assert (attempt.failure, attempt.client.started) == ("timeout", None)


async def test_a_refused_certificate_ends_in_a_whole_handshake_and_no_query(monkeypatch):
    asked, question = [], Question(to_wire("private.example.test"), 1)
    async with surviving() as (gate, listener):
        async with Forwarder("doq", AT, gate) as trusting:
            await trusting.resolve(question)
            await trusting.drop()
        # The ticket is no longer good, so the early query would be sent again after the handshake.
        listener._tickets.clear()
        monkeypatch.setattr(
            "doqscan.lab.servers.streams.DoqStreams.handle", lambda _, each: asked.append(each)
        )
        async with Forwarder("doq", AT, gate, trusting.session, authorities=Authorities(None)) as wary:
            with pytest.raises(AttemptFailed, match="not trusted"):
                await wary.resolve(question)
    assert len(listener.spoiled) == 3  # the last tried again without its ticket
    assert [each for each in asked if isinstance(each, StreamDataReceived)] == []


def ask_the_stub(tmp_path, upstream, name, *flags):
    log = tmp_path / "stub.log"
    listen = ("--listen", port := free_port(), "--allow-reserved")
    with started("stub", "--upstream", upstream, *listen, *flags, log=log) as stub:
        eventually(lambda: "listening on" in log.read_text())
        response = dns.query.udp(dns.message.make_query(name, "A"), "127.0.0.1", 20, port)
        stub.send_signal(signal.SIGTERM)
        stub.wait(20)
    return dns.rcode.to_text(response.rcode())


def test_it_still_serves_after_every_command(doqscan, tmp_path, devices):
    here, near = (FRAGILE.ip, "--allow-reserved"), ("-c", 0.5, "--format", "json")
    with serving([FRAGILE], Link(round_trip=0.04)):
        assert len(json.loads(doqscan("scan", *here, *near, "-P", 2).stdout)) == 1
        assert json.loads(doqscan("run", *here, *near).stdout)[0]["resolvers"] == 1
        assert json.loads(doqscan("weekly", *here, *near, "--audit").stdout)[0]["doq"] == 1
        assert "1 resolve" in doqscan("verify", *here, "--audit").stderr
        for mode in ("resumed", "cold", "reused"):
            measured = doqscan("measure", *here, "-p", 853, "--mode", mode, "--format", "jsonl").stdout
            assert {json.loads(line)["failure"] for line in measured.splitlines()} == {None}
        asking = tmp_path, f"quic://{FRAGILE.ip}#dns.lab.test", "a.example.test"
        assert ask_the_stub(*asking) == "SERVFAIL"  # it does not trust the lab's CA
        assert ask_the_stub(*asking, "--ca-file", CA_FILE) == "NOERROR"
        [record] = json.loads(doqscan("verify", *here, "-p", 853, "--format", "json").stdout)
    assert (record["status"], record["protocols"]["doh3"]["status"]) == ("resolves", "resolves")
