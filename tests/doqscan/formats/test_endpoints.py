import json
import logging
from ipaddress import ip_address

import pytest

from blocklists.errors import InputError
from doqscan.formats import upstreams
from doqscan.formats.endpoints import read_rows, read_servers
from doqscan.formats.server_lines import parse_targets

WITH_PORTS = [("127.10.0.1", 853), ("2001:db8::1", 8853)]
OBJECTS = [{"ip": ip, "port": port, "note": "{["} for ip, port in WITH_PORTS]
MASSCAN = [json.dumps({"ip": ip, "ports": [{"port": port, "proto": "udp"}]}) for ip, port in WITH_PORTS]


def endpoints(tmp_path, content):
    (tmp_path / "found").write_text(content)
    return [(str(row.ip), row.port) for row in read_rows(tmp_path / "found")]


@pytest.mark.parametrize(
    "content",
    [
        "127.10.0.1:853  # first\n\n[2001:db8::1]:8853",
        "127.10.0.1,853\n2001:db8::1,8853\n",
        '"127.10.0.1";"853"\n"2001:db8::1";"8853"\n',
        "ip,port,probe,reply,versions\n127.10.0.1,853,zero,x,v1 v2\n2001:db8::1,8853,initial,initial,\n",
        "Week 2\nPort;IP\n853;127.10.0.1\n8853;2001:db8::1\n",
        "ip           port  probe\n127.10.0.1    853  zero\n2001:db8::1  8853  zero\n",
        "saddr,daddr,sport,success\n127.10.0.1,127.0.0.1,853,1\n127.10.0.2,127.0.0.1,853,0\n2001:db8::1,::1,8853,1\n",
        '{"saddr":"127.10.0.1","sport":853,"success":true}\n{"saddr":"127.10.0.2","sport":1,"success":false}\n'
        '{"saddr":"2001:db8::1","sport":8853}\n',
        "#masscan\nopen udp 853 127.10.0.1 1700000000\nopen tcp 853 127.10.0.2 1700000000\n"
        "open udp 8853 2001:db8::1 1700000000\n# end\n",
        f"[\n{MASSCAN[0]}\n,\n{MASSCAN[1]}\n]\n",
        f"[\n{MASSCAN[0]},\n{MASSCAN[1]},\n",
        f"{MASSCAN[0]},\n{MASSCAN[1]},\n{{finished: 1}}\n",
        json.dumps(OBJECTS),
        "// found on Monday\n" + json.dumps(OBJECTS),
        json.dumps(OBJECTS, indent=2),
    ],
)
def test_each_tools_shape_gives_the_same_endpoints(tmp_path, content):
    assert endpoints(tmp_path, content) == WITH_PORTS


@pytest.mark.parametrize(
    "content", ["127.10.0.0\n127.10.0.1\n", "saddr\n127.10.0.0/31\n", "Netz;Wer\n127.10.0.0/31;a\n"]
)
def test_addresses_may_come_without_ports(tmp_path, content):
    assert endpoints(tmp_path, content) == [("127.10.0.0", None), ("127.10.0.1", None)]


@pytest.mark.parametrize("content", ["", "[]\n", "ip,port,probe,reply,versions\n", "#masscan\n# end\n"])
def test_a_scan_that_found_nothing_gives_nothing(tmp_path, content):
    assert endpoints(tmp_path, content) == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("127.10.0.1:853\n127.10.0.1:0\n", "found:2: 0 is not a port"),
        ("127.10.0.1,70000\n", "found:1: 70000 is not a port"),
        ("ip,port\n127.10.0.1,dns\n", "found:2: dns is not a port"),
        ("a.test b.test\n", "found:1: there is a server in the note"),
        ("ip,server_name\n127.10.0.1,a b\n", "found:2: the server_name 'a b' is not a host name"),
        ("saddr_raw,sport\n16779903,853\n", "found:2: .* saddr_raw is not read"),
        ('{"ip": "127.10.0.1"}\n{"ip": 5}\n', "found:2: there is no address"),
        ('{"ip": "127.10.0.1"}\n{"ip" "127.10.0.1"}\n', "found:2: this is not valid JSON"),
        ('{"ip": "127.10.0.1"}\n{"ip": \n', "found:2: the file ends inside"),
        ("2001:db8::/64\n", "found:1: .* find the responders with `scan`"),
    ],
)
def test_a_bad_row_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        endpoints(tmp_path, content)


def test_a_row_keeps_its_other_fields(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    (tmp_path / "found").write_text("ip,port,alpn\n127.10.0.1,853,doq\n")
    [row] = read_rows(tmp_path / "found")
    assert row.fields["alpn"] == "doq" and row.where.endswith("found:2")
    assert caplog.messages == []


def test_a_table_keeps_the_status_of_its_rows(tmp_path):
    (tmp_path / "found").write_text(
        "ip   port  status     failure\n::1   853  failed     timeout\n::2        handshake\n"
    )
    assert [(row.port, row.fields["status"]) for row in read_rows(tmp_path / "found")] == [
        (853, "failed"),
        (None, "handshake"),
    ]


def test_a_mapped_endpoint_is_ipv4():
    assert [(str(s.ip), s.port) for s in parse_targets("[::ffff:127.10.0.1]:853")] == WITH_PORTS[:1]


STAMP = upstreams.stamp(ip_address("127.10.0.1"), 784, "a.test")
DNSCRYPT = "sdns://AQAAAAAAAAAACTEyNy4wLjAuMQ"


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("quic://a.test\nquic://b.test:784 Example", [(None, 853, "a.test"), (None, 784, "b.test")]),
        (
            "a.test  # first\nb.test:784\nc.test,8853",
            [(None, None, "a.test"), (None, 784, "b.test"), (None, 8853, "c.test")],
        ),
        ("Our resolvers\n1.dns.test", [(None, None, "1.dns.test")]),
        (f"{STAMP}\n{DNSCRYPT}", [("127.10.0.1", 784, "a.test")]),
        ("127.10.0.1@784#a.test\n::1@853", [("127.10.0.1", 784, "a.test"), ("::1", 853, None)]),
        ("127.10.0.1 a.test https://b.test/about", [("127.10.0.1", None, None)]),
        ("127.10.0.1:784 https://b.test/about", [("127.10.0.1", 784, None)]),
        (
            "127.10.0.1,NO,64500\n127.10.0.2 64500 Open Net",
            [("127.10.0.1", None, None), ("127.10.0.2", None, None)],
        ),
        ("127.10.0.1#ours\n127.10.0.2 #a.test", [("127.10.0.1", None, None), ("127.10.0.2", None, None)]),
        ("127.10.0.1,8853,Example", [("127.10.0.1", 8853, None)]),
        (
            "ip;port;server_name\n127.10.0.1;784;A.test.\n::1;;\n;853;b.test",
            [("127.10.0.1", 784, "a.test"), ("::1", None, None), (None, 853, "b.test")],
        ),
        ("who,url\nExample,quic://a.test", [(None, 853, "a.test")]),
        ("network,host\n127.10.0.1/32,a.test", [("127.10.0.1", None, None)]),
        ('{"ip":"127.10.0.1","port":784,"server_name":"a.test"}', [("127.10.0.1", 784, "a.test")]),
        ('["quic://a.test", "127.10.0.1:784"]', [(None, 853, "a.test"), ("127.10.0.1", 784, None)]),
    ],
)
def test_a_server_keeps_its_name_and_no_name_in_a_note_becomes_one(tmp_path, content, expected):
    (tmp_path / "found").write_text(content)
    found = read_servers(tmp_path / "found")
    assert [(server.ip and str(server.ip), server.port, server.name) for server in found] == expected


def test_an_import_takes_the_doq_servers_that_hold_an_address(tmp_path, caplog):
    (tmp_path / "found").write_text(f"quic://b.test\n{STAMP}\ntls://127.10.0.2\nc.test\n")
    with caplog.at_level(logging.INFO):
        rows = [(str(row.ip), row.port, row.fields) for row in read_rows(tmp_path / "found")]
    assert rows == [("127.10.0.1", 784, {"server_name": "a.test"})]
    assert [message.partition("found:")[2] for message in caplog.messages] == [
        "1: left out 2 rows like this one: it has a name and no address; `verify` looks names up",
        "3: left out 1 row: its URL or stamp is not one of DoQ",
    ]


@pytest.mark.parametrize(
    "content",
    [
        "127.10.0.0,127.10.0.255,ZZ",
        "127.10.0.0 255.255.255.0",
        "address,size\n127.10.0.0,256",
        "* 127.10.0.*",
        '{"prefixes":[{"ip_prefix":"127.10.0.0/24"}]}',
        "inetnum: 127.10.0.0 - 127.10.0.255\nnetname: EXAMPLE",
    ],
)
def test_an_address_list_gives_each_of_its_addresses(tmp_path, content):
    assert endpoints(tmp_path, content) == [(f"127.10.0.{host}", None) for host in range(256)]
