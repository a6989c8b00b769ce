"""The lab's servers, as clients that are not doqscan's see them."""

import asyncio
import os
import socket
import ssl
from contextlib import asynccontextmanager

import dns.message
import dns.query
import dns.rcode
import pytest
from aioquic.asyncio import connect
from aioquic.quic.configuration import QuicConfiguration
from hypothesis import given
from hypothesis import strategies as st

from blocklists.errors import DoqscanError
from doqscan.lab.hosts import Service
from doqscan.lab.misbehaving import MISBEHAVING
from scanner.quic import V1, V2
from tests.lab import BAIT, CA_FILE, EVERYTHING, Host, serving

FULL = Host("127.53.201.1", protocols=EVERYTHING, ddr=True, zero_rtt=True, new_token=True, retry=True)
OLD = Host(
    "127.53.201.2", protocols=EVERYTHING, alpns=("doq-i02",), tls12=True, versions=(V2, V1), answers_zero=True
)
KNOT = Host("127.53.201.3", protocols=EVERYTHING, recursive=False, ignores_reserved=True)
ECHO = Host("127.53.201.4", service=Service.ECHO)
PLAIN_DNS = Host("127.53.201.5", service=Service.PLAIN_DNS)
QUERY = dns.message.make_query("example.com", "A", id=0)
PREFIXED = QUERY.to_wire(prepend_length=True)


@pytest.fixture(scope="module", autouse=True)
def hosts(sealed):
    with serving([FULL, OLD, KNOT, ECHO, PLAIN_DNS, *MISBEHAVING.values()]):
        yield


def probe(version):
    ids = b"\x08" + os.urandom(8) + b"\x06source"
    return (b"\xc0" + version.to_bytes(4) + ids).ljust(1200, b"\0")


def first_reply(host, *datagrams):
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(10)
        for datagram in datagrams:
            client.sendto(datagram, (host.ip, 853))
        return client.recv(2000)


def is_ignored(host, datagram):
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(0.3)
        client.sendto(datagram, (host.ip, 853))
        try:
            client.recv(2000)
        except TimeoutError:
            return True
        return False


@asynccontextmanager
async def session(host, kept=None, **settings):
    kept = {} if kept is None else kept
    configuration = QuicConfiguration(
        alpn_protocols=list(host.alpns), cafile=str(CA_FILE), server_name="dns.lab.test", **kept, **settings
    )
    async with connect(
        host.ip,
        853,
        configuration=configuration,
        session_ticket_handler=lambda ticket: kept.update(session_ticket=ticket),
        token_handler=lambda token: kept.update(token=token),
    ) as client:
        yield client


async def ask(client, data):
    reader, writer = await client.create_stream()
    writer.write(data)
    writer.write_eof()
    try:
        return await asyncio.wait_for(reader.read(), 10)
    except ConnectionError:
        return b""


def test_version_negotiation_returns_the_ids_swapped_and_lists_the_versions():
    reply = first_reply(OLD, probe(0x1A2A3A4A))
    assert reply[1:12] == b"\0\0\0\0\x06source"
    assert reply.endswith(V2.to_bytes(4) + V1.to_bytes(4))


@pytest.mark.long
def test_only_some_hosts_answer_version_0_and_some_ignore_reserved_versions():
    assert not is_ignored(OLD, probe(0))
    assert is_ignored(FULL, probe(0))
    assert is_ignored(KNOT, probe(0x1A2A3A4A))
    assert is_ignored(OLD, probe(0x1A2A3A4A)[:1199])


def test_decoys_reply_without_speaking_quic():
    datagram = probe(V1)
    assert first_reply(ECHO, datagram) == datagram
    assert first_reply(PLAIN_DNS, datagram) == datagram[:2] + b"\x80\x01" + bytes(8)


@given(st.sampled_from([b"", b"\x40", b"\xc0\0\0\0\x01", b"\xc0\0\0\0\x01\x08"]), st.binary(max_size=60))
def test_no_datagram_stops_a_quic_server(start, rest):
    noise = start + rest
    assert first_reply(OLD, noise, noise.ljust(1200, b"\0"), probe(0))[0] & 0x80


async def test_the_framing_follows_the_alpn_and_the_wrong_one_is_refused():
    for host, right, wrong in ((FULL, PREFIXED, PREFIXED[2:]), (OLD, PREFIXED[2:], PREFIXED)):
        async with session(host) as client:
            reply = await ask(client, right)
            assert dns.message.from_wire(reply[len(right) - len(QUERY.to_wire()) :]).answer
            assert await ask(client, wrong) == b""


async def test_a_ticket_resumes_and_a_token_spares_the_retry():
    kept, seen = {}, []
    for _ in range(2):
        async with session(FULL, kept) as client:
            assert await ask(client, PREFIXED)
            quic = client._quic
            seen.append((quic._retry_count, quic.tls.session_resumed, quic.tls.early_data_accepted))
    assert seen == [(1, False, False), (0, True, True)]


async def test_a_host_without_0rtt_does_not_offer_it():
    kept = {}
    async with session(KNOT, kept) as client:
        await ask(client, PREFIXED)
    assert kept["session_ticket"].max_early_data_size is None
    assert "token" not in kept


async def test_the_preferred_address_lures_a_client_that_follows_it():
    with socket.socket(type=socket.SOCK_DGRAM) as bait:
        bait.bind((BAIT, 853))
        bait.settimeout(10)
        async with session(MISBEHAVING["preferred_address"]):
            assert await asyncio.to_thread(bait.recv, 2000)


def test_an_authoritative_host_refuses_other_names_and_answers_its_own():
    assert dns.query.udp(QUERY, KNOT.ip, 10).rcode() == dns.rcode.REFUSED
    assert dns.query.tcp(dns.message.make_query("www.example.test", "A"), KNOT.ip, 10).answer


def test_ddr_lists_each_encrypted_service():
    reply = dns.query.udp(dns.message.make_query("_dns.resolver.arpa", "SVCB"), FULL.ip, 10)
    assert sorted(record.to_text().split()[2] for record in reply.answer[0]) == [
        'alpn="doq"',
        'alpn="dot"',
        'alpn="h2,h3"',
    ]


@pytest.mark.parametrize(("host", "version"), [(FULL, "TLSv1.3"), (OLD, "TLSv1.2")])
@pytest.mark.parametrize("port", [853, 443])
def test_tls_sessions_resume(host, version, port):
    context, kept, seen = ssl.create_default_context(cafile=CA_FILE), None, []
    request = PREFIXED if port == 853 else b"GET / HTTP/1.1\r\nHost: dns.lab.test\r\n\r\n"
    for _ in range(2):
        plain = socket.create_connection((host.ip, port), timeout=10)
        with context.wrap_socket(plain, server_hostname="dns.lab.test", session=kept) as client:
            client.sendall(request)
            assert client.recv(2000)
            kept = client.session
            seen.append((client.version(), client.session_reused))
    assert seen == [(version, False), (version, True)]


def test_a_busy_port_is_named():
    with pytest.raises(DoqscanError, match=f"cannot listen on {ECHO.ip} port 853"), serving([ECHO]):
        pass
