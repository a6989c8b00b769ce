"""In each file 127.10.0.1 replied over UDP, 127.10.0.2 over TCP, and 127.10.0.3 not at all."""

import json

import pytest

from blocklists.errors import InputError
from blocklists.results import nmap_xml
from blocklists.sets import AddressSet
from doqscan.formats.endpoints import read_servers

ROWS = [("127.10.0.1", "udp", "open"), ("127.10.0.2", "tcp", "open"), ("127.10.0.3", "udp", "closed")]


def lines(template, above="", below=""):
    rows = (
        template.replace("IP", ip).replace("PROTO", proto).replace("STATE", state)
        for ip, proto, state in ROWS
    )
    return above + "\n".join(rows) + "\n" + below


HOST = (
    '<host><status state="up" reason="user-set"/><address addr="IP" addrtype="ipv4"/>'
    '<address addr="02:00:00:00:00:01" addrtype="mac"/>'
    '<ports><port protocol="PROTO" portid="853"><state state="STATE"/></port></ports></host>'
)
XML = '<?xml version="1.0" encoding="UTF-8"?>\n<!DOCTYPE nmaprun>\n<nmaprun scanner="nmap">\n'
ZMAP = "127.10.0.1,853,udp\n127.10.0.2,853,synack\n127.10.0.3,853,icmp-unreach\n"
GRABS = [("quic", "success"), ("tls", "success"), ("quic", "connection-timeout")]
RESULTS = {
    "masscan -oD": lines(
        '{"ip":"IP","port":853,"proto":"PROTO","rec_type":"status","data":{"status":"STATE"}}'
    ),
    "masscan -oJ": lines('{"ip":"IP","ports":[{"port":853,"proto":"PROTO","status":"STATE"}]},', "[\n", "]"),
    "masscan -oL": lines(
        "STATE PROTO 853 IP 1700000000", "#masscan\n", "banner udp 853 127.10.0.1 1 x\n# end"
    ),
    "masscan -oL from a spreadsheet": lines('"STATE";"PROTO";"853";"IP";"1700000000"'),
    "masscan -oG": lines("Timestamp: 1700000000\tHost: IP ()\tPorts: 853/STATE/PROTO//domain-s//"),
    "masscan's screen": lines(
        "rate:  0.00-kpps, 50.00% done\rDiscovered STATE port 853/PROTO on IP   ",
        "Starting masscan 1.3.2\nInitiating SYN Stealth Scan\nScanning 256 hosts [1 port/host]\n",
    ),
    "nmap -oG": lines(
        "Host: IP (a.test)\tStatus: Up\nHost: IP (a.test)\tPorts: 853/STATE/PROTO//domain-s///",
        "# Nmap 7.94 scan initiated as: nmap -Pn -sU\n",
    ).replace("closed", "open|filtered"),
    "nmap -oX": lines(HOST, XML, "</nmaprun>").replace("closed", "open|filtered"),
    "-oX interrupted": lines(HOST, "<nmaprun>"),
    "-oX cut in a tag": lines(HOST, "\n" + XML, "<host><addr"),
    "ZMap": "saddr,sport,classification\n" + ZMAP,
    "ZMap with tabs": ("saddr,sport,classification\n" + ZMAP).replace(",", "\t"),
    "ZMap's JSON": "\n".join(
        json.dumps(
            dict(zip(("saddr", "sport", "classification"), row.split(","), strict=True)) | {"daddr": "::1"}
        )
        for row in ZMAP.split()
    ),
    "ZGrab2": "\n".join(
        json.dumps({"ip": row[0], "port": 853, "data": {module: {"status": status}}})
        for row, (module, status) in zip(ROWS, GRABS, strict=True)
    ),
    "a table": lines("IP;853;PROTO;STATE", "IP;Port;Protocol;State\n"),
}


def responders(path):
    said = []
    servers = [
        (str(server.ip), server.port) for server in read_servers(path, lambda _, text: said.append(text))
    ]
    return servers, [text.partition(": left out ")[2] for text in said if "left out" in text]


@pytest.mark.parametrize("name", [*RESULTS, "ZMap without a header"])
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("utf-8-sig", "\r")])
def test_only_a_udp_reply_makes_a_responder(saved, name, encoding, newline):
    assert responders(saved(RESULTS.get(name, ZMAP).replace("\n", newline).encode(encoding))) == (
        [("127.10.0.1", 853)],
        [
            "1 row: it is a reply over TCP or another protocol, and not over UDP",
            "1 row: it reports no reply, or a closed port",
        ],
    )


@pytest.mark.parametrize("name", RESULTS)
def test_any_reply_makes_a_target_and_every_row_an_exclusion(read, name):
    assert read(RESULTS[name], False)[0] == AddressSet.of("127.10.0.1-2")
    assert read(RESULTS[name], True)[0] == AddressSet.of("127.10.0.1-3")


@pytest.mark.parametrize(
    "content",
    [
        "# Nmap 7.94 as: nmap -sn -v\nHost: 127.10.0.1 ()\tStatus: Up\nHost: 127.10.0.2 ()\tStatus: Down\n",
        XML + '<host><status state="up" reason="echo-reply"/><address addr="127.10.0.1"/></host>'
        '<host><status state="down"/><address addr="127.10.0.2"/></host></nmaprun>',
    ],
)
def test_a_ping_scan_gives_targets_and_no_responders(read, saved, content):
    assert read(content, False)[0] == AddressSet.of("127.10.0.1")
    assert responders(saved(content))[0] == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<!DOCTYPE nmaprun [<!ENTITY a "127.10.0.1">]>\n<nmaprun>&a;', ":1: .* entities are never expanded"),
        ("<nmaprun>\n&a;</nmaprun>", ":2: the XML is damaged: undefined entity"),
        ("<nmaprun>" + "<a>" * 64, "deeper than the limit of 64"),
        ('<nmaprun a="' + "x" * (2 << 20), "longer than the limit of 1 MiB"),
        ("<nmaprun></nmaprun>\n<nmaprun>", ":2: the XML is damaged"),
        (lines(HOST, XML).replace("127.10.0.2", "127.10.0.300"), ":5: 127.10.0.300"),
        ("open udp 853 127.10.0.1 1\n127.10.0.2\n", ":2: this line is not masscan's"),
    ],
    ids=lambda value: value[:24],
)
def test_a_fault_is_named(read, monkeypatch, content, message):
    monkeypatch.setattr(nmap_xml, "MAX_TAG", 1 << 20)
    with pytest.raises(InputError, match=message):
        read(content, False)
