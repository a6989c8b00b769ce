"""What the stub tells an upstream, and which of its claims it passes back."""

import asyncio

import dns.edns
import dns.flags
import dns.message
import dns.rrset
import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from blocklists.gate import Gate
from doqscan.lab.cdn import NAME_SERVER
from tests.doqscan.stub.rig import Scripted, stub, upstreams
from tests.verifier.servers import (
    DoqServer,
    accepting,
    answer_to,
    framed,
    listening,
    make_certificate,
    tls_context,
)

ROOT = make_certificate("root.test", ca=True)
LEAF = make_certificate("dns.example.test", issuer=ROOT)


def validating(wire):
    response = answer_to(wire)
    response.flags |= dns.message.from_wire(wire).flags & dns.flags.AD
    return response


@pytest.mark.parametrize(
    "options",
    [
        None,
        [dns.edns.ECSOption("0.0.0.0", 0)],
        [dns.edns.ECSOption("127.0.7.0", 24), dns.edns.GenericOption(65001, bytes(range(6)))],
    ],
    ids=["no EDNS", "a subnet of /0", "dnsmasq"],
)
async def test_every_query_forbids_a_subnet_and_carries_no_option_of_the_clients(home, options):
    async with upstreams(Scripted()) as (server,), stub(home, [server]) as ours:
        await ours.ask("a.test", options=options)
    assert [option.to_text() for option in server.queries[0].options] == ["ECS 0.0.0.0/0 scope/0"]


async def test_doh_names_neither_the_program_nor_the_contact(home):
    heads = []

    async def talk(reader, writer):
        heads.append(await reader.readuntil(b"\r\n\r\n"))
        body = answer_to(await reader.readexactly(128)).to_wire()
        writer.write(b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n%s" % (len(body), body))
        await reader.read()

    gate = Gate(allow_reserved=True, contact="https://scan.example.test/")
    async with (
        accepting(talk, tls_context("http/1.1")) as server,
        stub(home, [f"https://{server}"], gate=gate, insecure=True) as ours,
    ):
        assert await ours.address_of("a.test") == "127.0.9.9"
    names = [line.split(b":")[0].lower() for line in heads[0].splitlines()[1:-1]]
    assert names == [b"host", b"accept", b"content-type", b"content-length"]


@pytest.mark.parametrize(
    ("scheme", "insecure", "believed"), [("quic", False, True), ("quic", True, False), ("udp", False, False)]
)
async def test_ad_comes_only_over_a_secure_channel_to_a_client_that_asks(
    home, tmp_path, scheme, insecure, believed
):
    (roots := tmp_path / "roots").write_bytes(ROOT[0].public_bytes(Encoding.PEM))
    doq = DoqServer(lambda data: framed(validating(data[2:]).to_wire()), certificate=LEAF)
    async with listening(doq), upstreams(Scripted(reply=validating)) as (plain,):
        url = f"quic://{doq.endpoint}#dns.example.test" if scheme == "quic" else plain.url
        async with stub(home, [url], ca_file=str(roots), insecure=insecure) as ours:
            ways = {}, {"want_dnssec": True}, {"flags": dns.flags.RD | dns.flags.AD}
            responses = await asyncio.gather(*(ours.ask("a.test", **way) for way in ways))
    found = [(len(response.answer), bool(response.flags & dns.flags.AD)) for response in responses]
    assert found == [(1, False), (1, believed), (1, believed)]


async def test_an_answer_that_the_upstream_validated_is_not_resolved_directly(home, sealed):
    def alias(wire):
        response = validating(wire)
        name = response.question[0].name
        if name.labels[0] != b"signed":
            response.flags &= ~dns.flags.AD
        response.answer = [
            dns.rrset.from_text(name, 60, "IN", "CNAME", "shop.cdn.test."),
            dns.rrset.from_text("shop.cdn.test.", 60, "IN", "A", NAME_SERVER.ip),
        ]
        return response

    async with (
        upstreams(Scripted(reply=alias)) as (server,),
        stub(home, [server], direct=["cdn.test"]) as ours,
    ):
        await ours.ask("signed.test")
        await ours.ask("unsigned.test")
    assert server.names == [
        "signed.test",
        "unsigned.test",
        "cdn.test",
    ]  # the last is to find the CDN's servers
