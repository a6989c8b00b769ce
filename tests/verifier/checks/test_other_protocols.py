"""Do53, DoT and DoH against servers with habits that the lab's hosts lack."""

import ssl
from contextlib import AsyncExitStack

import dns.flags
import dns.message
import dns.rdatatype
import dns.rrset
import h2.config
import h2.connection
import h2.events
import pytest

from blocklists.gate import Gate
from tests.verifier.servers import (
    LOOPBACK,
    DoqServer,
    UdpServer,
    accepting,
    answer_to,
    endpoint,
    framed,
    listening,
    tls_context,
    verified,
)

CLOSED_PORT = endpoint(LOOPBACK, 9)


async def probe(protocol, port, **settings):
    ports = dict.fromkeys(("do53_port", "dot_port", "doh_port"), port)
    (record,) = await verified(CLOSED_PORT, protocols=(protocol,), **ports | settings)
    return record.protocols[protocol]


def outcome(result):
    return result.status, result.failure, result.stage


async def test_a_protocol_that_was_not_probed_is_null():
    async with listening(UdpServer()) as server:
        (record,) = await verified(CLOSED_PORT, protocols=("do53_udp",), do53_port=server.endpoint.port)
    row = record.to_json()
    assert row["protocols"]["do53_udp"]["status"] == "resolves"
    assert [row["status"], row["dox"], row["protocols"]["dot"], record.verified] == [None, None, None, False]


async def test_an_address_is_probed_once_however_far_apart_its_ports_come():
    between = [endpoint(f"127.0.7.{number}", 9) for number in range(1, 20)]
    async with listening(UdpServer()) as do53, listening(DoqServer()) as doq:
        settings = {"protocols": ("doq", "do53_udp"), "do53_port": do53.endpoint.port, "concurrency": 1}
        records = await verified(CLOSED_PORT, *between, doq.endpoint, **settings)
    first, last = records[0], records[-1]
    assert (first.status, last.status) == ("failed", "resolves")
    assert first.protocols == last.protocols and last.protocols["do53_udp"].supported
    assert len(do53.received) == 2  # the query, and DDR
    began, ended = first.survey_span
    assert last.survey_span == (began, ended) and began < ended and "survey_span" not in last.to_json()


async def test_a_stray_datagram_does_not_hide_the_answer():
    async with listening(UdpServer(lambda data: [b"junk", answer_to(data).to_wire()])) as server:
        assert (await probe("do53_udp", server.endpoint.port)).status == "resolves"


async def test_the_name_in_the_doq_certificate_opens_dot():
    context = tls_context()
    context.sni_callback = lambda _, name, __: None if name else ssl.ALERT_DESCRIPTION_UNRECOGNIZED_NAME
    async with accepting(context=context) as dot, listening(DoqServer()) as doq:
        records = await verified(CLOSED_PORT, doq.endpoint, protocols=("doq", "dot"), dot_port=dot.port)
    results = [record.protocols["dot"] for record in records]
    assert [(result.status, result.server_name) for result in results] == [
        ("resolves", "dns.example.test")
    ] * 2


async def test_a_server_without_tls_12_lists_only_13():
    context = tls_context("dot")
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    async with accepting(context=context) as dot:
        assert (await probe("dot", dot.port)).tls_versions == ("1.3",)


async def test_a_server_that_requires_a_client_certificate_gives_no_session():
    context = tls_context()
    context.verify_mode = ssl.CERT_REQUIRED

    async def talk(reader, writer):
        # asyncio's own TLS would close without sending the alert.
        incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        tls = context.wrap_bio(incoming, outgoing, server_side=True)
        while data := await reader.read(9999):
            incoming.write(data)
            with pytest.raises(ssl.SSLError):
                tls.do_handshake()
            writer.write(outgoing.read())

    async with accepting(talk) as dot:
        result = await probe("dot", dot.port)
    assert outcome(result) == ("failed", "tls_error", "handshake")
    assert result.certificate.names == ("dns.example.test",)


async def test_a_server_that_speaks_no_tls_is_a_tls_error():
    async def greet(reader, writer):
        writer.write(b"SSH-2.0-OpenSSH\r\n")
        await reader.read()

    async with accepting(greet) as server:
        assert outcome(await probe("dot", server.port)) == ("failed", "tls_error", "handshake")


async def test_a_keepalive_option_that_is_only_copied_does_not_count():
    async def copy_options(reader, writer):
        query = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
        response = answer_to(query)
        response.use_edns(options=dns.message.from_wire(query).options)
        writer.write(framed(response.to_wire()))

    async with accepting(copy_options) as server:
        result = await probe("do53_tcp", server.port)
    assert (result.status, result.keepalive) == ("resolves", False)


def http1(respond, heads):
    async def talk(reader, writer):
        heads.append(head := await reader.readuntil(b"\r\n\r\n"))
        body = answer_to(await reader.readexactly(128)).to_wire() if head.startswith(b"POST") else b""
        writer.write(respond(body))

    return talk


@pytest.mark.parametrize(
    ("respond", "expected"),
    [
        (lambda body: b"HTTP/1.0 200 OK\r\n\r\n" + body, None),
        (lambda body: b"HTTP/1.1 103 Early\r\n\r\nHTTP/1.1 200 OK\r\n\r\n" + body, None),
        (
            lambda body: (
                b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n%x\r\n%b\r\n0\r\n\r\n"
                % (len(body), body)
            ),
            None,
        ),
        (lambda body: b"HTTP/1.1 500 Oops\r\n\r\n" + body, "http_error"),
        (
            lambda body: b"HTTP/1.1 200 OK\r\ncontent-type: text/html\r\n\r\n" + b"<p>" * 30_000,
            "bad_response",
        ),
        (lambda body: b"\0\1\2\r\n\r\n", "bad_response"),
        (lambda body: b"", "closed"),
    ],
)
async def test_http1_responses_are_judged_by_their_body(respond, expected):
    async with accepting(http1(respond, []), tls_context()) as server:
        result = await probe("doh", server.port, basic=True)
    assert (result.status, result.failure) == ("handshake" if expected else "resolves", expected)


async def test_the_contact_travels_in_the_user_agent_and_stays_inside_it():
    heads, gate = [], Gate(allow_reserved=True, contact="https://scan.example.test/a\r\nb")
    async with accepting(
        http1(lambda body: b"HTTP/1.0 200 OK\r\n\r\n" + body, heads), tls_context()
    ) as server:
        await probe("doh", server.port, gate=gate)
    assert b" (+https://scan.example.test/a%0D%0Ab)\r\n" in heads[0]


async def test_an_answer_after_a_graceful_goaway_counts():
    async def wind_down(reader, writer):
        http = h2.connection.H2Connection(h2.config.H2Configuration(client_side=False))
        http.initiate_connection()
        while data := await reader.read(9999):
            for event in http.receive_data(data):
                if isinstance(event, h2.events.DataReceived):
                    writer.write(
                        http.data_to_send() + bytes.fromhex("000008 07 00 00000000 00000001 00000000")
                    )
                    http.send_headers(1, [(":status", "200")])
                    http.send_data(1, answer_to(event.data).to_wire(), end_stream=True)
            writer.write(http.data_to_send())

    async with accepting(wind_down, tls_context("h2")) as server:
        result = await probe("doh", server.port, basic=True)
    assert (result.status, result.http_version, result.method) == ("resolves", "2", "POST")


async def test_doq_and_doh_work_over_ipv6():
    async with AsyncExitStack() as stack:
        try:
            doq = await stack.enter_async_context(listening(DoqServer(), "::1"))
        except OSError:
            pytest.skip("this system has no IPv6")
        heads = []
        talk = http1(lambda body: b"HTTP/1.0 200 OK\r\n\r\n" + body, heads)
        doh = await stack.enter_async_context(accepting(talk, tls_context(), "::1"))
        (record,) = await verified(doq.endpoint, protocols=("doq", "doh"), doh_port=doh.port, basic=True)
    assert (record.status, record.protocols["doh"].status) == ("resolves", "resolves")
    assert b"host: [::1]:%d\r\n" % doh.port in heads[0]
