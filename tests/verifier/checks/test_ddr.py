"""Which DDR records are a host's own, and that no others lead anywhere."""

import ssl
from ipaddress import ip_address

import dns.flags
import dns.message
import dns.rcode
import dns.rdatatype
import dns.rrset
import pytest
from cryptography import x509

from tests.verifier.servers import (
    LOOPBACK,
    DoqServer,
    UdpServer,
    accepting,
    answer_to,
    endpoint,
    framed,
    listening,
    make_certificate,
    tls_context,
    verified,
)
from verifier.checks import ddr

CLOSED_PORT = endpoint(LOOPBACK, 9)
HERE = f"ipv4hint={LOOPBACK}"
WILDCARD = make_certificate(sans=[x509.DNSName("*.example.test")])


def response_with(*records, additional=(), rcode="NOERROR", flags=0, query=None):
    response = dns.message.make_response(query or dns.message.make_query(*ddr.QUESTION))
    response.flags |= flags
    response.set_rcode(dns.rcode.from_text(rcode))
    response.answer = [dns.rrset.from_text("_dns.resolver.arpa.", 60, "IN", "SVCB", r) for r in records]
    response.additional = [dns.rrset.from_text(name, 60, "IN", *data) for name, *data in additional]
    return response


def read(*records, ip=LOOPBACK, **details):
    return ddr.read_designations(response_with(*records, **details), ip_address(ip))


def designating(*records, **details):
    def reply(data):
        query = dns.message.from_wire(data)
        asks_ddr = query.question[0].rdtype == dns.rdatatype.SVCB
        return [(response_with(*records, query=query, **details) if asks_ddr else answer_to(data)).to_wire()]

    return UdpServer(reply)


@pytest.mark.parametrize(
    ("ip", "hints", "additional", "own"),
    [
        (LOOPBACK, "", [], False),
        (LOOPBACK, "ipv4hint=127.0.0.2", [], False),
        (LOOPBACK, f"ipv4hint=127.0.0.2,{LOOPBACK}", [], True),
        (LOOPBACK, f"ipv4hint={','.join(f'127.0.1.{n}' for n in range(99))},{LOOPBACK}", [], True),
        (LOOPBACK, f"ipv6hint=::ffff:{LOOPBACK}", [], True),
        (LOOPBACK, "", [("DNS.example.test.", "A", LOOPBACK)], True),
        (LOOPBACK, "", [("other.example.test.", "A", LOOPBACK)], False),
        ("::1", "ipv6hint=0:0::1", [], True),
        ("::1", HERE, [("dns.example.test.", "AAAA", "::2")], False),
    ],
    ids=range(9),
)
def test_a_record_that_gives_the_hosts_address_is_its_own(ip, hints, additional, own):
    (found,) = read(f"1 dns.example.test. alpn=dot {hints}", ip=ip, additional=additional)
    assert found.own is own


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("dns.example.test", True),
        ("DNS.Example.Test.", True),
        ("*.example.test", True),
        ("*.test", False),
        ("*.dns.example.test", False),
        ("example.test", False),
    ],
)
def test_a_record_whose_target_a_certificate_covers_is_the_hosts_own(name, own):
    records = read("1 dns.Example.test. alpn=dot ipv4hint=127.0.0.2")
    assert [found.own for found in ddr.certified(records, ["other.test", name])] == [own]


@pytest.mark.parametrize(
    ("rcode", "expected"),
    {
        "NOERROR": [],
        "NXDOMAIN": [],
        "REFUSED": None,
        "SERVFAIL": None,
        "NOTIMP": None,
        "FORMERR": None,
    }.items(),
)
async def test_only_a_real_answer_shows_that_there_is_no_record(rcode, expected):
    async with listening(designating(rcode=rcode)) as do53:
        (record,) = await verified(CLOSED_PORT, protocols=("do53_udp",), do53_port=do53.endpoint.port)
    assert record.to_json()["ddr"] == expected


def test_an_answer_that_was_cut_to_nothing_is_unknown():
    assert read(flags=dns.flags.TC) is None


async def test_a_host_that_refuses_do53_is_asked_over_the_protocol_that_it_serves():
    def refuse(data):
        return [response_with(rcode="REFUSED", query=dns.message.from_wire(data)).to_wire()]

    async def serve(reader, writer):
        query = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
        writer.write(framed(*designating("1 dns.example.test. alpn=dot").reply(query)))

    async with listening(UdpServer(refuse)) as do53, accepting(serve, tls_context()) as dot:
        ports = {"do53_port": do53.endpoint.port, "dot_port": dot.port}
        (record,) = await verified(CLOSED_PORT, protocols=("do53_udp", "dot"), basic=True, **ports)
    assert [(found.target, found.own) for found in record.ddr] == [("dns.example.test", True)]


def test_the_doq_ports_are_those_of_own_records_and_853_by_default():
    records = read(
        f"3 a.test. alpn=doq {HERE}",
        f"1 a.test. alpn=h3,doq-i02 port=784 {HERE}",
        f"4 a.test. alpn=doq port=853 {HERE}",
        f"5 a.test. alpn=doq port=0 {HERE}",
        f"6 a.test. alpn=dot port=8531 {HERE}",
        "2 upstream.test. alpn=doq port=8532",
    )
    assert ddr.doq_ports(records) == [784, 853]


async def test_a_record_without_a_port_leads_to_the_default_of_its_transport(sealed):
    ip = "127.0.8.53"
    async with (
        accepting(context=tls_context(), ip=ip, port=853),
        listening(designating(f"1 dns.example.test. alpn=dot ipv4hint={ip}"), ip) as do53,
    ):
        settings = {"protocols": ("do53_udp", "dot"), "do53_port": do53.endpoint.port, "dot_port": 9}
        (record,) = await verified(endpoint(ip, 9), **settings)
    assert (record.protocols["dot"].status, record.protocols["dot"].port) == ("resolves", 853)
    assert record.ddr[0].port is None


@pytest.mark.parametrize(("target", "own"), [("a.example.test", True), ("dns.upstream.test", False)])
async def test_the_doq_certificate_decides_whether_a_record_without_addresses_is_followed(target, own):
    visitors = []

    async def note(reader, writer):
        visitors.append(writer)

    async with (
        accepting(note) as dot,
        listening(DoqServer(certificate=WILDCARD)) as doq,
        listening(designating(f"1 {target}. alpn=dot port={dot.port}")) as do53,
    ):
        settings = {"protocols": ("doq", "do53_udp", "dot"), "do53_port": do53.endpoint.port, "dot_port": 9}
        (record,) = await verified(doq.endpoint, basic=True, **settings)
    assert (record.ddr[0].own, bool(visitors)) == (own, own)


@pytest.mark.parametrize(
    ("offered", "names", "own"),
    [
        ("1 dns.example.test. alpn=dot", {"dns.example.test"}, True),
        (f"1 dns.example.test. alpn=dot {HERE}", {"dns.example.test"}, True),
        ("1 dns.upstream.test. alpn=dot ipv4hint=127.0.0.2", set(), False),
    ],
)
async def test_a_strict_server_hears_no_name_that_is_known_to_be_anothers(offered, names, own):
    heard, context = set(), tls_context()

    def insist(_, name, __):
        heard.add(name)
        return None if name == "dns.example.test" else ssl.ALERT_DESCRIPTION_UNRECOGNIZED_NAME

    context.sni_callback = insist
    async with accepting(context=context) as dot, listening(designating(offered)) as do53:
        settings = {"protocols": ("do53_udp", "dot"), "do53_port": do53.endpoint.port, "dot_port": dot.port}
        (record,) = await verified(CLOSED_PORT, basic=True, **settings)
    assert (heard - {None}, record.protocols["dot"].supported, record.ddr[0].own) == (names, own, own)


@pytest.mark.parametrize(
    ("offered", "found"),
    [
        ("1 dns.example.test. alpn=dot port={port}", False),
        ("1 dns.example.test. alpn=dot port={port} ipv4hint=127.0.0.1,127.0.0.2", True),
        ("1 dns.example.test. alpn=dot port={port} ipv4hint=127.0.0.2", False),
        ("1 dns.example.test. alpn=h2 port={port} ipv4hint=127.0.0.1", False),
        (r'1 \000\027.test. alpn="dot,\255" port={port} ipv4hint=127.0.0.1 key7="/\013\010"', True),
    ],
)
async def test_ddr_leads_to_another_port_of_the_same_address_only(offered, found):
    async with (
        accepting(context=tls_context()) as dot,
        listening(designating(offered.format(port=dot.port))) as do53,
    ):
        (record,) = await verified(
            CLOSED_PORT, protocols=("do53_udp", "dot"), do53_port=do53.endpoint.port, dot_port=9
        )
    assert (record.protocols["dot"].supported, record.protocols["dot"].port) == (
        found,
        dot.port if found else 9,
    )
    assert record.ddr[0].port == dot.port
    assert all(
        text.isprintable() for text in (record.ddr[0].target, record.ddr[0].path or "", *record.ddr[0].alpns)
    )


async def test_ddr_never_turns_a_working_default_port_into_a_miss():
    async with (
        accepting(context=tls_context()) as dot,
        listening(designating("1 a.test. alpn=dot port=9 ipv4hint=127.0.0.1")) as do53,
    ):
        (record,) = await verified(
            CLOSED_PORT, protocols=("do53_udp", "dot"), do53_port=do53.endpoint.port, dot_port=dot.port
        )
    assert (record.protocols["dot"].status, record.protocols["dot"].port) == ("resolves", dot.port)


async def test_a_truncated_ddr_answer_is_asked_for_again_over_tcp():
    async def talk(reader, writer):
        query = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
        writer.write(framed(*designating("1 a.test. alpn=doq port=8530").reply(query)))

    async with accepting(talk) as tcp, listening(designating(flags=dns.flags.TC), port=tcp.port):
        (record,) = await verified(CLOSED_PORT, protocols=("do53_udp", "do53_tcp"), do53_port=tcp.port)
    assert [(found.alpns, found.port) for found in record.ddr] == [(("doq",), 8530)]
