"""What the verifier sends to a DoQ server, and what it makes of the replies."""

import asyncio
from itertools import pairwise

import dns.edns
import dns.message
import dns.rcode
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from scanner.quic import V1, V2, draft
from tests.verifier.servers import (
    DER,
    DoqServer,
    UdpServer,
    answer_to,
    framed,
    listening,
    make_certificate,
    proper_reply,
    verified,
)
from tests.waiting import until
from verifier.clients.drafts import _old_retry_tag


def outcome(record):
    return record.status, record.failure, record.stage


async def test_the_query_has_id_zero_and_padding_and_no_keepalive():
    async with listening(DoqServer()) as server:
        await verified(server.endpoint, query="one.example.test", basic=True)
    (visit,) = server.visits.values()
    (data,) = visit.queries
    query = dns.message.from_wire(data[2:])
    assert (query.id, str(query.question[0].name), len(data)) == (0, "one.example.test.", 2 + 128)
    assert [option.otype for option in query.options] == [dns.edns.OptionType.PADDING]


async def test_each_further_alpn_costs_one_connection_and_the_versions_none():
    server = DoqServer(alpns=("doq", "doq-i03", "dq"), versions=(V1, V2, draft(29)))
    async with listening(server):
        (record,) = await verified(server.endpoint)
    assert (record.alpns, record.versions) == (("doq", "doq-i03", "dq"), ("v1", "v2", "draft-29"))
    assert record.exhaustive
    assert len(server.visits) == 3 + 1 + 1  # the last is the post-quantum handshake


@pytest.mark.long
async def test_a_server_that_is_slow_to_take_up_the_post_quantum_handshake_still_gets_a_verdict():
    class Slow(DoqServer):
        def datagram_received(self, data, address):
            is_later = address != next(iter(self.visits), address)
            asyncio.get_running_loop().call_later(1.5 * is_later, super().datagram_received, data, address)

    async with listening(Slow()) as server:
        (record,) = await verified(server.endpoint, timeout=10)  # a second's silence means no elsewhere
    assert record.post_quantum is True


@pytest.mark.long
async def test_versions_are_tried_one_by_one_where_none_are_negotiated():
    async with listening(DoqServer(versions=(V1, draft(32)), negotiates=False)) as server:
        server._accept = _without_version_list(server._accept)
        (record,) = await verified(server.endpoint, timeout=3)
    assert record.versions == ("v1", "draft-32")


def _without_version_list(accept):
    def accept_one(header):
        quic = accept(header)
        quic.configuration.supported_versions = [header.version]
        return quic

    return accept_one


async def test_a_host_has_one_doq_connection_at_a_time_over_all_its_ports():
    async with listening(DoqServer(alpns=("doq", "dq"))) as one, listening(DoqServer()) as other:
        await verified(one.endpoint, other.endpoint)
        visits = sorted([*one.visits.values(), *other.visits.values()], key=lambda visit: visit.opened)
        await until(lambda: all(visit.closed for visit in visits))
    assert len(visits) == 7
    assert all(earlier.closed <= later.opened for earlier, later in pairwise(visits))


@pytest.mark.long
@pytest.mark.parametrize(
    ("server", "expected", "connections"),
    [
        ({"mute": True}, ("failed", "timeout", "connect"), 2),
        ({"reply": lambda data: None}, ("handshake", "timeout", "query"), 3),  # the other framing is one
        (
            {"reply": lambda data: b""},
            ("handshake", "closed", "query"),
            5,
        ),  # both framings, with a name, again
        (
            {"reply": lambda data: proper_reply(data)[:-1] if data[1] else b"?"},
            ("handshake", "bad_response", "query"),
            2,
        ),
    ],
)
async def test_every_connection_given_up_on_is_closed(server, expected, connections):
    async with listening(DoqServer(**server)) as server:
        (record,) = await verified(server.endpoint, timeout=0.7, basic=True)
        await until(lambda: all(visit.closed for visit in server.visits.values()))
    assert (outcome(record), len(server.visits)) == (expected, connections)


@pytest.mark.parametrize("frame", [framed, bytes])
async def test_a_whole_answer_counts_without_the_end_of_its_stream(frame):
    server = DoqServer(lambda data: frame(answer_to(data[2:]).to_wire()), fin=False)
    async with listening(server):
        (record,) = await verified(server.endpoint, basic=True)
    assert (record.status, record.framing) == ("resolves", "prefixed" if frame is framed else "unprefixed")


async def test_a_format_error_is_followed_by_the_other_framing():
    def unprefixed_only(data):
        return bytes.fromhex("0000 8001 0000 0000 0000 0000") if data[1] else answer_to(data).to_wire()

    async with listening(DoqServer(unprefixed_only)) as server:
        (record,) = await verified(server.endpoint, basic=True)
    assert (record.status, record.framing) == ("resolves", "unprefixed")


@pytest.mark.long
async def test_a_retry_makes_up_for_one_timeout():
    # The second connection tries the other framing.
    server = DoqServer(lambda data: proper_reply(data) if len(server.visits) > 2 else None)
    async with listening(server):
        (record,) = await verified(server.endpoint, timeout=0.7, basic=True)
    assert outcome(record) == ("resolves", None, None)


@pytest.mark.long
async def test_an_echo_is_not_quic():
    async with listening(UdpServer(lambda data: [data])) as server:
        (record,) = await verified(server.endpoint, timeout=0.5)
    assert outcome(record) == ("failed", "bad_response", "handshake")


@pytest.mark.long
async def test_a_server_that_offers_the_version_it_rejects_has_none_in_common():
    def negotiate(data):
        return [b"\x80\0\0\0\0" + data[14:23] + data[5:14] + data[1:5]]

    async with listening(UdpServer(negotiate)) as server:
        (record,) = await verified(server.endpoint, timeout=0.5)
    assert outcome(record) == ("failed", "no_common_version", "handshake")


@pytest.mark.long
async def test_a_flood_of_datagrams_ends_at_the_byte_cap():
    async with listening(UdpServer(lambda data: [bytes(60_000)] * 2)) as server:
        (record,) = await verified(server.endpoint, timeout=2)
    assert outcome(record) == ("failed", "too_large", "handshake")


async def test_a_crash_inside_aioquic_fails_only_that_attempt(monkeypatch):
    def crash(buffer):
        raise RuntimeError("\0\x1b[2J\ud800")

    monkeypatch.setattr("aioquic.tls.pull_server_hello", crash)
    async with listening(DoqServer()) as server:
        (record,) = await verified(server.endpoint)
    assert outcome(record) == ("failed", "bad_response", "handshake")
    assert record.detail == r"RuntimeError: \x00\x1b[2J\ud800"


@pytest.mark.parametrize(
    ("key_type", "generate"),
    [
        ("rsa-2048", lambda: rsa.generate_private_key(65537, 2048)),
        ("ec-p384", lambda: ec.generate_private_key(ec.SECP384R1())),
        ("ed25519", ed25519.Ed25519PrivateKey.generate),
    ],
)
async def test_any_usual_key_type_is_verified(key_type, generate):
    async with listening(DoqServer(certificate=make_certificate(key=generate()))) as server:
        (record,) = await verified(server.endpoint, basic=True)
    assert (record.status, record.certificate.key_type) == ("resolves", key_type)


async def test_a_certificate_that_cryptography_refuses_breaks_nothing():
    certificate, key = make_certificate()

    class Version9:
        def public_bytes(self, encoding):
            return certificate.public_bytes(DER).replace(b"\xa0\x03\x02\x01\x02", b"\xa0\x03\x02\x01\x08")

    async with listening(DoqServer(certificate=(Version9(), key))) as server:
        (record,) = await verified(server.endpoint, basic=True)
    assert (record.status, record.certificate.names) == ("resolves", ("dns.example.test",))


async def test_a_server_that_lacks_its_certificates_key_is_not_verified():
    stolen = make_certificate()[0], make_certificate()[1]
    async with listening(DoqServer(certificate=stolen)) as server:
        (record,) = await verified(server.endpoint)
    assert outcome(record) == ("failed", "tls_error", "handshake")


def test_the_retry_tag_of_draft_29_matches_its_test_vector():
    body = bytes.fromhex("ffff00001d0008f067a5502a4262b5746f6b656e")
    assert _old_retry_tag(body, bytes.fromhex("8394c8f03e515708")).hex() == "d16926d81f6f9ca2953a8aa4575e1e49"
