import base64
import random
from ipaddress import ip_address

import pytest

from blocklists.errors import InputError
from doqscan.formats import upstreams
from doqscan.formats.servers import Server, UnreadStamp, parse_server

V4, V6 = ip_address("127.0.0.1"), ip_address("::1")


def stamp(kind, *fields):
    body = (
        bytes([kind])
        + bytes(8)
        + b"".join(
            field if isinstance(field, bytes) else bytes([len(field)]) + field.encode() for field in fields
        )
    )
    return "sdns://" + base64.urlsafe_b64encode(body).decode().rstrip("=")


TWO_HASHES = b"\xa0" + b"1" * 32 + b"\x20" + b"2" * 32


@pytest.mark.parametrize(
    ("text", "server"),
    [
        ("quic://dns.example.net", Server(None, 853, "dns.example.net", "doq")),
        ("QUIC://DNS.Example.NET.:784/", Server(None, 784, "dns.example.net", "doq")),
        ("quic://[::1]:8853", Server(V6, 8853, None, "doq")),
        ("tls://127.0.0.1#dns.example.net", Server(V4, 853, "dns.example.net", "dot")),
        ("udp://127.0.0.1", Server(V4, 53, None, "do53_udp")),
        ("tcp://::1", Server(V6, 53, None, "do53_tcp")),
        ("https://dns.example.net/q/1{?dns}", Server(None, 443, "dns.example.net", "doh", "/q/1")),
        ("h3://[::ffff:127.0.0.1]:8443", Server(V4, 8443, None, "doh3")),
        ("bücher.example", Server(name="xn--bcher-kva.example")),
        ("127.0.0.1.example.net:784", Server(None, 784, "127.0.0.1.example.net")),
        ("127.0.0.1@784#dns.example.net", Server(V4, 784, "dns.example.net")),
        ("::1@784", Server(V6, 784)),
        ("[::1]:784#dns.example.net", Server(V6, 784, "dns.example.net")),
        ("::1", Server(V6)),
        (stamp(0, "[::1]:5353"), Server(V6, 5353, None, "do53_udp")),
        (stamp(2, "127.0.0.1", TWO_HASHES, "a.test", "/q", "::2"), Server(V4, 443, "a.test", "doh", "/q")),
        (stamp(3, "", "", "a.test:8853"), Server(None, 8853, "a.test", "dot")),
        (stamp(4, "127.0.0.1", "", "a.test:784"), Server(V4, 784, "a.test", "doq")),
        (stamp(4, "127.0.0.1:784", "", "a.test"), Server(V4, 784, "a.test", "doq")),
        (stamp(4, ":784", "", "a.test"), Server(None, 784, "a.test", "doq")),
        (stamp(4, "[::1]", "", "[::1]:784"), Server(V6, 784, None, "doq")),
    ],
)
def test_each_spelling(text, server):
    assert parse_server(text) == server


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ftp://a.test", "unknown scheme"),
        ("quic://", "not a server's URL"),
        ("https://user@a.test", "not a server's URL"),
        ("quic://a.test/path", "cannot have the path"),
        ("quic://a.test:0", "not a port"),
        ("a.test#b.test", "only an address"),
        ("127.0.0.1#127.0.0.2", "not a host name"),
        ("127.1", "four numbers"),
        ("0x7f000001", "not an IP address"),
        ("2130706433", "four numbers"),
        ("127.0.0.l", "not an IP address"),
        ("a b.test", "not a host name"),
        ("sdns://", "not a whole DNS stamp"),
        (stamp(4, "127.0.0.1", "", "a.test")[:-3], "not a whole DNS stamp"),
        (stamp(4, "", "", ""), "neither an address nor a host name"),
        (stamp(4, "", "", "a\x1b.test"), r"'a\\x1b.test' is not a host name"),
    ],
)
def test_a_fault_is_named(text, message):
    with pytest.raises(InputError, match=message):
        parse_server(text)


def test_a_stamp_of_another_protocol_is_refused_by_its_name():
    with pytest.raises(UnreadStamp, match="is a DNSCrypt server"):
        parse_server(stamp(1, "127.0.0.1", "key", "2.dnscrypt-cert.a.test"))


@pytest.mark.parametrize("ip", [V4, V6])
@pytest.mark.parametrize("port", [853, 784])
@pytest.mark.parametrize("name", [None, "dns.example.net"])
def test_our_exports_are_read_back(ip, port, name):
    assert parse_server(upstreams.stamp(ip, port, name)) == Server(ip, port, name, "doq")
    assert parse_server(upstreams.dnsproxy(ip, port, name)) == Server(None if name else ip, port, name, "doq")


def test_a_damaged_spelling_gives_a_server_or_an_input_error():
    rng = random.Random(1)
    whole = [
        stamp(2, "127.0.0.1:1", TWO_HASHES, "a.test:2", "/q"),
        "https://[::1]:1/q#a.test",
        "::1@1#a.test",
    ]
    read = 0
    for _ in range(3000):
        text = list(rng.choice(whole))
        text[rng.randrange(len(text))] = rng.choice(["", *"A_0:/@#[].é\0"])
        try:
            server = parse_server("".join(text))
        except InputError:
            continue
        read += 1
        assert server.ip is not None or server.name is not None
    assert 0 < read < 3000
