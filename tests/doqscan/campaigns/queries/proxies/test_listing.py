"""Proxies' URLs and files."""

from ipaddress import ip_address
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocklists.errors import InputError
from doqscan.campaigns.queries.proxies.listing import MAX_PROXIES, parse_proxy, read_proxies
from doqscan.campaigns.queries.proxies.proxy import Proxy

HOME = ip_address("127.0.0.1")


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("http://127.0.0.1:3128/", ("http", HOME, 3128, None)),
        ("HTTP://Proxy.Test.", ("http", "proxy.test", 80, None)),
        ("socks5h://[::1]", ("socks5", ip_address("::1"), 1080, None)),
        ("socks5://[::ffff:127.0.0.1]:9", ("socks5", HOME, 9, None)),
        ("http://token@127.0.0.1:1", ("http", HOME, 1, (b"token", b""))),
        ("socks5://me:a@b:c/#?@127.0.0.1:1", ("socks5", HOME, 1, (b"me", b"a@b:c/#?"))),
    ],
)
def test_a_url_is_read(url, expected):
    proxy = parse_proxy(url)
    assert (proxy.scheme, proxy.host, proxy.port, proxy.login) == expected


@given(st.binary(min_size=1, max_size=50), st.binary(max_size=50))
def test_any_login_can_be_written_and_none_is_shown(user, password):
    proxy = parse_proxy(f"socks5://{quote(user, safe='')}:{quote(password, safe='')}@127.0.0.1")
    assert proxy.login == (user, password)
    assert (repr(proxy), proxy.vantage) == (
        repr(Proxy(scheme="socks5", host=HOME, port=1080)),
        "socks5://127.0.0.1:1080",
    )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("me:secret@127.0.0.1:1", "not a proxy's URL"),
        ("127.0.0.1:1:me:secret", "not a proxy's URL"),
        ("http://127.0.0.1:1:me:secret", "not a proxy's URL"),
        ("http://me:secret", "not a proxy's URL"),
        ("http://me:secret@127.0.0.1:1/path", "not a proxy's URL"),
        ("https://me:secret@127.0.0.1", "only HTTP and SOCKS5"),
        ("secret://127.0.0.1", "only HTTP and SOCKS5"),
        ("http://me:secret@127.0.0.1:65536", "between 1 and 65535"),
        ("http://me:secret@127.0.0.010", "neither an address nor a host name"),
        ("http://me:12 secret@127.0.0.1", "write a space as %20"),
        ("http://127.0.0.1 http://me:secret@127.0.0.2", "holds no @"),
        ("http://me:secret@127.0.0.1 \x1b[31m", "printable"),
        (f"socks5://me:{'secret' * 50}@127.0.0.1", "255 bytes"),
        (f"http://me:{'secret' * 100_000}@127.0.0.1", "not a proxy's URL"),
    ],
    ids=range(14),
)
def test_a_bad_line_is_named_without_its_text(tmp_path, line, words):
    (path := tmp_path / "list").write_text(f"# mine\n{line}\n")
    with pytest.raises(InputError) as caught:
        read_proxies([], [str(path)])
    where, message = str(caught.value).split(": ", 1)
    assert where == f"{path}:2" and words in message and "secret" not in message


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("between", [" ", "\t", ",", "; ", "\xa0"])
def test_a_file_is_read_however_it_was_saved(tmp_path, encoding, between):
    rows = [("URL", "name"), ("http://a:p,#;@127.0.0.1:1", '"São Paulo"  # rented'), ("", "")]
    rows += [('"socks5://127.0.0.1"', ""), ("socks5://127.0.0.1:1080",)]
    (path := tmp_path / "list").write_bytes("\r\n".join(map(between.join, rows)).encode(encoding))
    assert [(proxy.vantage, proxy.login) for proxy in read_proxies([], [str(path)])] == [
        ("São Paulo", (b"a", b"p,#;")),
        ("socks5://127.0.0.1:1080", None),
    ]


def test_further_columns_are_no_part_of_a_name(tmp_path):
    lines = ['http://127.0.0.1:1,"Lima, Peru",ok', "http://127.0.0.1:2,,ok", "http://127.0.0.1:3 Lagos, West"]
    (path := tmp_path / "list").write_text("\n".join([*lines, "http://127.0.0.1:4\t\tOslo\tok"]))
    assert [proxy.name for proxy in read_proxies([], [str(path)])] == [
        "Lima, Peru",
        None,
        "Lagos, West",
        "Oslo",
    ]


def test_two_exits_behind_one_address_need_names():
    urls = ["http://country-br:pw@127.0.0.1:1", "http://country-ke:pw@127.0.0.1:1"]
    with pytest.raises(InputError, match="--via number 2: --via number 1 is the vantage point http://127"):
        read_proxies(urls, [])
    with pytest.raises(InputError, match="a --vantage for each --via"):
        read_proxies(urls, [], ["br"])
    assert [proxy.vantage for proxy in read_proxies(urls, [], ["br", "ke"])] == ["br", "ke"]


@pytest.mark.parametrize(("count", "words"), [(0, "lists no proxy"), (MAX_PROXIES + 1, "at most 1,000")])
def test_a_file_has_at_least_one_proxy_and_not_too_many(tmp_path, count, words):
    (path := tmp_path / "list").write_text("".join(f"http://127.0.0.1:{n + 1}\n" for n in range(count)))
    with pytest.raises(InputError, match=words):
        read_proxies([], [str(path)])
