"""Proxies that refuse, hang or talk nonsense, and what we say to a proxy, byte for byte."""

import socket

import pytest

from tests.doqscan.campaigns.queries.proxies.rig import MOCK, measure, scripted

IP = "127.53.74.1"
OK = b"HTTP/1.1 200 OK\r\n\r\n"
HELLO, OPENED = b"\x05\x00", b"\x05\x00\x00\x01" + bytes(6)
NOT_OPENED = "the proxy opened no tunnel"
UNEXPLAINED = "the tunnel gave no answer ({}); the cause may be on either side"


@pytest.mark.parametrize(
    ("scheme", "replies", "protocol", "trouble"),
    [
        ("http", [b"HTTP/1.1 403 secret\r\n\r\n"], "dot", f"{NOT_OPENED} (HTTP status 403)"),
        ("http", [b"HTTP/1.0 502 Bad Gateway\r\n\r\n<p>"], "dot", f"{NOT_OPENED} (HTTP status 502)"),
        ("http", [b"SSH-2.0-secret\r\n\r\n"], "dot", "the proxy's reply is not HTTP"),
        ("http", [b"HTTP/1.1 200 OK\r\n" + b"a: b\r\n" * 30_000], "dot", "the proxy's reply is not HTTP"),
        ("http", [b"HTTP/1.1 200"], "dot", "the proxy closed the connection without opening a tunnel"),
        ("http", [OK + b"hello"], "dot", "the tunnel held data before we had sent any"),
        (
            "http",
            [OK[:-2] + b"x-luminati-tun-timeline: connect:-5\r\n\r\n"],
            "dot",
            "the proxy's timing headers cannot be read",
        ),
        ("http", [OK, b"not TLS at all"], "dot", UNEXPLAINED.format("tls_error")),
        ("http", [OK, b"\x00\x02hi"], "do53_tcp", UNEXPLAINED.format("bad_response")),
        ("http", [OK, b""], "do53_tcp", UNEXPLAINED.format("closed")),
        ("socks5", [OK], "dot", "the proxy's reply is not SOCKS5"),
        ("socks5", [b"\x05\x01"], "dot", "the proxy's reply is not SOCKS5"),
        ("socks5", [HELLO, b"\x05\x02"], "dot", f"{NOT_OPENED} (not allowed by its rules)"),
        ("socks5", [HELLO, b"\x05\x00\x00\x09" + bytes(6)], "dot", "the proxy's reply is not SOCKS5"),
        ("socks5", [HELLO, OPENED], "doq", "the proxy gives no address and port for its UDP relay"),
        (
            "socks5",
            [HELLO, b"\x05\x00\x00\x03\x09localhost\x00\x35"],
            "doq",
            "the proxy gives no address and port for its UDP relay",
        ),
        (
            "socks5",
            [HELLO, OPENED[:-1] + b"\x09"],
            "do53_udp",
            "the proxy's UDP relay cannot be reached: Connection refused",
        ),
    ],
    ids=range(17),
)
async def test_a_proxys_fault_is_named_and_is_no_sample(sealed, scheme, replies, protocol, trouble):
    async with scripted(*replies, then_close=True) as (where, _):
        assert await measure(f"{scheme}://{where}", IP, protocols=[protocol]) == ([], {trouble: 1})


@pytest.mark.long
@pytest.mark.parametrize(
    ("scheme", "replies"), [("http", []), ("http", [OK]), ("socks5", []), ("socks5", [HELLO, OPENED])]
)
async def test_a_proxy_that_hangs_at_any_step_leaves_no_sample(scheme, replies):
    async with scripted(*replies) as (where, _):
        samples, troubles = await measure(f"{scheme}://{where}", IP, protocols=["dot"], timeout=0.2)
    assert (samples, sum(troubles.values())) == ([], 1)


async def test_a_proxy_that_is_not_there_is_our_trouble():
    with socket.socket() as closed:
        closed.bind((MOCK, 0))
        found = await measure(f"socks5://{MOCK}:{closed.getsockname()[1]}", IP)
    assert found == ([], {"the proxy cannot be reached: Connection refused": 6})


async def test_a_wrong_password_is_tried_three_times_in_a_round():
    async with scripted(b"HTTP/1.1 407 No\r\n\r\n") as (where, heard):
        found = await measure(f"http://a:b@{where}", IP, "127.53.74.2", rounds=2, concurrency=1)
    assert (found, len(heard)) == (([], {"the proxy rejects the password": 12}), 6)


async def test_the_proxy_is_given_the_address_and_never_the_name():
    options = {"protocols": ["dot"], "sni": "dns.example.test"}
    async with scripted(b"HTTP/1.1 403 No\r\n\r\n") as (where, heard):
        await measure(f"http://Aladdin:open%20sesame@{where}", "::1", **options)
    authorization = b"Proxy-Authorization: Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="  # RFC 7617's example
    assert heard == [[b"CONNECT [::1]:853 HTTP/1.1\r\nHost: [::1]:853\r\n" + authorization + b"\r\n\r\n"]]
    async with scripted(b"\x05\x02", b"\x01\x00", b"\x05\x02") as (where, heard):
        await measure(f"socks5://me:pw@{where}", IP, **options)
    assert heard == [[b"\x05\x02\x00\x02", b"\x01\x02me\x02pw", bytes([5, 1, 0, 1, 127, 53, 74, 1, 3, 85])]]
