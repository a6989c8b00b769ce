"""Servers in documents and configurations, for every command that takes servers."""

from pathlib import Path

import pytest

from blocklists.errors import InputError
from doqscan.formats.endpoints import read_rows, read_servers
from doqscan.formats.upstream_lists import read_upstream_servers

SAMPLES = Path(__file__).parents[2] / "samples"
NAME = "dns.example.test"


def plain(servers):
    return [(server.ip and str(server.ip), server.port, server.name) for server in servers]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "in").write_text(content)
        return tmp_path / "in"

    return save


@pytest.mark.parametrize(
    ("sample", "expected"),
    [
        ("resolvers-list.md", [("192.0.2.1", 853, NAME), ("192.0.2.2", 853, NAME)]),
        ("providers.md", [(None, 853, NAME)]),
        ("adguard-upstreams.txt", [("192.0.2.1", 853, None), ("192.0.2.2", 8853, None)]),
        ("unbound-forward.conf", [("192.0.2.1", 853, NAME)]),
        ("doq-scheme.txt", [("192.0.2.1", 853, None)]),
        ("url-hash-name.txt", [("192.0.2.1", 853, NAME), ("192.0.2.2", 8853, NAME)]),
    ],
)
@pytest.mark.parametrize("around", ["{}", "```\n{}```\n"])
def test_a_published_list_gives_its_servers(saved, sample, expected, around):
    path = saved(around.format((SAMPLES / sample).read_text()))
    assert plain(read_servers(path)) == expected
    imported = [(str(row.ip), row.port, row.fields.get("server_name")) for row in read_rows(path)]
    assert imported == [server for server in expected if server[0]]
    if "adguard" not in sample:
        assert plain(read_upstream_servers(path, 9)) == expected


@pytest.mark.parametrize(
    "content",
    [
        'listen-addrs:\n  - "0.0.0.0"\nbootstrap:\n  - tls://192.0.2.9\nupstream:\n  - "quic://a.test"\n#  - quic://b.test\n',
        "upstream: ['quic://a.test']  # was quic://b.test\n",
        '{"dns": {"upstream_dns": ["quic://a.test"], "about": "https://b.test/"}}',
        "Use quic://a.test. See https://b.test/ and [this](https://c.test/dns-query).\n",
        "We run **quic://a.test**\n<!-- and\nquic://b.test\n-->\nbut not ~~quic://c.test~~\n",
        "| `quic://a.test` | [Add](app:add?address=quic://b.test&name=B) |\n| quic://a.test | |\n",
        "Run this:\n```sh\ndnsproxy --upstream=quic://a.test -l 127.0.0.1\n```\n",
        "Ours is <quic://a.test>. Set it so:\n```\nport = 53\n```\n",
        "- quic://a.test\n; quic://b.test\n// quic://c.test\n- quic://{your-id}.d.test\n",
        "quic://a.test #b.test\n",
        "quic://a.test#fast\n",
    ],
)
def test_no_link_comment_or_listener_is_taken_for_a_server(saved, content):
    assert plain(read_servers(saved(content))) == [(None, 853, "a.test")]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            "server:\n  interface: 127.0.0.1@853\nforward-zone:\n  forward-addr: ::1@853#a.test\n",
            ("::1", 853, "a.test", "dot"),
        ),
        ("[Resolve]\nDNS=192.0.2.1#a.test\n", ("192.0.2.1", None, "a.test", "dot")),
        ("upstream:\n  - 192.0.2.1:53\ntimeout: 10s\n", ("192.0.2.1", 53, None, None)),
        ("upstream:\n  - https://a.test/resolve\n", (None, 443, "a.test", "doh")),
        ("Or use https://a.test/dns-query in a browser\n", (None, 443, "a.test", "doh")),
        ("who;url\nExample;quic://a.test\n", (None, 853, "a.test", "doq")),
    ],
)
def test_an_upstream_keeps_the_protocol_that_its_file_means(saved, content, expected):
    [server] = read_upstream_servers(saved(content), 9)
    assert (*plain([server])[0], server.protocol) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ((SAMPLES / "adguard-upstreams.txt").read_text(), "in:3: .* single domains"),
        ("upstream:\n  - '[/corp.test/]quic://a.test'\n", "in:2: .* single domains"),
        ("ip,port\n192.0.2.1,8530\n", "in:2: this names no protocol"),
        ("192.0.2.0/24\n", "in:1: there are more than the limit of 9"),
    ],
)
def test_the_stub_refuses_what_would_send_queries_astray(saved, content, message):
    with pytest.raises(InputError, match=message):
        list(read_upstream_servers(saved(content), 9))


@pytest.mark.parametrize("rest", ["192.0.2.1\n", "quic://b.test\n"])
def test_a_list_with_a_bad_line_is_no_document(saved, rest):
    with pytest.raises(InputError, match="in:2: oops is not"):
        list(read_servers(saved("quic://a.test\noops\n" + rest)))


def test_an_address_that_a_document_only_mentions_gets_a_warning(saved):
    said = []
    servers = read_servers(saved("Use quic://a.test\nor 192.0.2.1\n"), lambda _, text: said.append(text))
    assert len(list(servers)) == 1 and "in:2: an address in a document is not taken" in said[1]
