"""Other tools' results and tables of routes, in the shapes in which they are published."""

import json
import logging
from ipaddress import ip_address
from pathlib import Path

import pytest
from mmdb_writer import MMDBWriter
from netaddr import IPSet

from blocklists.errors import InputError
from doqscan.campaigns.queries.proxies.listing import read_proxies
from doqscan.formats.findings import read_findings
from doqscan.formats.geo import open_databases
from doqscan.formats.places import Place
from doqscan.formats.rankings import read_ranking
from doqscan.formats.upstream_lists import read_upstream_servers

SAMPLES = Path(__file__).parents[2] / "samples"
ONE = ip_address("192.0.2.1")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        if "\n" not in content and (SAMPLES / content[:50]).exists():
            return SAMPLES / content
        (tmp_path / "in").write_text(content)
        return tmp_path / "in"

    return save


def responders(path, **more):
    return [f"{ip}:{port}" for ip, port, _ in read_findings([path], 853, False, **more).responders]


def resolvers(path, **more):
    records = read_findings([path], 853, True, **more).records.values()
    return [(f"{each['ip']}:{each['port']}", each.get("server_name")) for each in records]


def test_a_timeout_is_no_responder_and_a_failed_handshake_no_resolver():
    path = SAMPLES / "qscanner-connection-info.csv"
    assert responders(path) == ["192.0.2.1:853", "192.0.2.3:853"]
    assert resolvers(path) == [("192.0.2.1:853", "dns.example.test")]


def test_a_census_keeps_its_names_and_ases_and_says_what_it_did_not_use(caplog):
    path = SAMPLES / "census-doq.jsonl"
    assert resolvers(path) == [
        ("192.0.2.1:853", "dns.example.test"),
        ("192.0.2.2:853", None),
        ("198.51.100.3:853", "q.example.test"),
    ]
    with caplog.at_level(logging.INFO):
        assert list(read_findings([path], 853, True).places.values()) == [
            Place(None, None, 64500, "Example Net"),
            Place(None, None, 64501, "Sample Hosting, Inc."),
        ]
    assert caplog.messages == [f"{path}: columns read: domain, ip, as; not read: cert_check, country"]


def test_a_flat_row_of_ours_keeps_its_audit_and_another_tools_has_none(saved):
    ours = "ip,port,status,honest,dnssec,filters,egress\n192.0.2.1,853,resolves,false,true,ads malware,\n"
    [record] = read_findings([saved(ours)], None, True).records.values()
    assert record["audit"] == {"honest": False, "dnssec": True, "filters": ["ads", "malware"]}
    records = read_findings([SAMPLES / "nameservers.csv"], 853, True).records.values()
    assert ["audit" in record for record in records] == [False] * 3


def services(*transports):
    return [{"port": 853, "transportProtocol": transport} for transport in transports]


@pytest.mark.parametrize(
    "content",
    [
        "certs-proto-port.csv",
        "shodan.jsonl",
        "Our scan,,\n192.0.2.1,quic,853.0\n192.0.2.2,tls,853\n",
        "id,ip,error\n#DIV/0!,192.0.2.1,\n#2,192.0.2.2,timeout\n",
        "IP Address;Dest Port;Result\n192.0.2.1;853;OK\n192.0.2.2;853;Timed out\n192.0.2.3;853;Failed\n",
        "target_ip,reachable\n192.0.2.1,1\n192.0.2.2,0\n",
        "ip,doq\n192.0.2.1,TRUE\n192.0.2.2,FALSE\n",
        "ip,err,dot_error\n192.0.2.1,None,eof\n192.0.2.2,something new,\n",
        "ip,port,l4_proto\n192.0.2.1,853,17\n192.0.2.2,853,6\n",
        "ip,ports\n192.0.2.1,853/udp 443/tcp\n192.0.2.2,853/tcp\n",
        "ip error\n192.0.2.1 -\n192.0.2.2 timeout\n",
        "192.0.2.1,853,NO,ok\n192.0.2.2,853,SE,timeout: no recent network activity\n",
        "\n".join(
            json.dumps({"ip": f"192.0.2.{n + 1}", "services": services(*t)})
            for n, t in enumerate([("TCP", "QUIC"), ("TCP",), ()])
        ),
        json.dumps(
            {
                "ip_str": "192.0.2.1",
                "ports": [443, 853],
                "data": [{"port": 443, "transport": "tcp"}, *services("udp")],
            }
        ),
        json.dumps(
            {"total": 2, "hits": [{"ip": "192.0.2.1", "error": None}, {"ip": "192.0.2.2", "error": {"a": 1}}]}
        ),
    ],
    ids=range(15),
)
def test_only_the_row_that_succeeded_is_imported(saved, content):
    assert responders(saved(content)) == ["192.0.2.1:853"]
    assert resolvers(saved(content)) == [("192.0.2.1:853", None)]


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        ("result", "7"),
        ("success", ""),
        ("transport", "carrier"),
        ("probe_error_count", "3"),
        ("tcp_port", "443"),
    ],
)
@pytest.mark.parametrize("read", [responders, resolvers])
def test_a_column_that_cannot_be_judged_is_refused_until_it_is_ignored(saved, heading, value, read):
    path = saved(f"ip,{heading}\n192.0.2.1,{value}\n")
    with pytest.raises(InputError, match=f"in:2: the {heading} .* cannot judge it; .*--ignore-column"):
        read(path)
    assert len(read(path, ignored=[heading.upper()])) == 1


def test_results_without_an_address_heading_need_their_column_named(saved):
    path = saved("resolver,error\n192.0.2.1,\n192.0.2.2,timeout\n")
    with pytest.raises(InputError, match="give --column NAME"):
        responders(path)
    assert responders(path, column="resolver") == ["192.0.2.1:853"]


@pytest.mark.parametrize(
    ("content", "place"),
    [
        ("dbip-asn.csv", Place(None, None, 64500, "Example Net, Inc.")),
        ("ipinfo-lite.csv", Place("DE", "EU", 64500, "Example Net, Inc.")),
        ("bgptools-table.txt", Place(asn=64500)),
        ("bgptools-table.jsonl", Place(asn=64500)),
        ("192.0.2.0,192.0.2.255,64501,BT\n", Place(None, None, 64501, "BT")),
        ("192.0.2.0,192.0.2.255,DE\n", Place("DE", "EU")),
        ("192.0.2.0,192.0.2.255,AS,JP,Tokyo\n", Place("JP", "AS")),
        ("192.0.2.0 192.0.2.255 64500 SE Example Net #2\n", Place("SE", "EU", 64500, "Example Net #2", True)),
        ("192.0.2.0/24,US,US-CA,,\n", Place("US", "NA")),
        ("name;ASN;end_ip;start_ip\nBT;AS64501;192.0.2.255;192.0.2.0\n", Place(None, None, 64501, "BT")),
        ("network,asn,name,country\n192.0.2.0/24,AS64500,A,US\n", Place("US", "NA", 64500, "A", True)),
        ("network,netmask,country,asn\n192.0.2.0,255.255.255.0,Germany,64500\n", Place(asn=64500)),
    ],
)
def test_a_table_of_routes_gives_what_its_columns_hold(saved, content, place):
    assert open_databases([saved(content)])[0].locate(ONE) == place


def test_an_as_called_bt_is_not_in_bhutan():
    [table] = open_databases([SAMPLES / "dbip-asn.csv"])
    assert table.locate(ip_address("198.51.100.1")) == Place(None, None, 64501, "BT")


def test_a_table_with_neither_countries_nor_ases_is_refused(saved):
    with pytest.raises(InputError, match="in:2: no heading names an AS or a column of country codes"):
        open_databases([saved("network,geoname_id\n192.0.2.0/24,2921044\n")])


def test_ipinfos_database_of_ases_has_their_names(tmp_path):
    writer = MMDBWriter()
    writer.insert_network(IPSet(["192.0.2.0/24"]), {"asn": "AS64500", "name": "Example", "domain": "a.test"})
    writer.to_db_file(str(tmp_path / "asn.mmdb"))
    assert open_databases([tmp_path / "asn.mmdb"])[0].locate(ONE) == Place(None, None, 64500, "Example")


@pytest.mark.parametrize(
    ("scheme", "read"),
    [
        ("https", read_ranking),
        ("http", lambda path: [proxy.host for proxy in read_proxies([], [str(path)])]),
        ("quic", lambda path: [server.name for server in read_upstream_servers(path, 9)]),
    ],
)
@pytest.mark.parametrize("around", ["{}", "Ours:\n```\n{}```\n"])
def test_sites_proxies_and_upstreams_have_the_same_comments_and_cells(saved, scheme, read, around):
    lines = ["#@x.test", ";@x.test", "// @x.test", "@a.test # @x.test", "@b.test // note", ",,", ' "@c.test"']
    content = "".join(line.replace("@", f"{scheme}://") + "\n" for line in lines)
    assert read(saved(around.format(content))) == ["a.test", "b.test", "c.test"]


def test_the_column_of_sites_can_be_named(saved):
    path = saved("rank,domain,cdn\n2,a.test,x.test\n1,b.test,y.test\n")
    assert (read_ranking(path), read_ranking(path, column="cdn")) == (
        ["b.test", "a.test"],
        ["y.test", "x.test"],
    )
