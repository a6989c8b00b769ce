"""What a user gives to `doqscan stub`, and gets from it."""

import csv
import json
import signal
import socket
from ipaddress import ip_address

import dns.message
import dns.query
import pytest

from blocklists.errors import InputError
from blocklists.sets import AddressSet
from doqscan.formats.upstreams import stamp
from doqscan.stub.settings import StubSettings, parse_listener
from doqscan.stub.upstreams import read_upstreams, saved_upstreams
from tests.commands import started
from tests.doqscan.stub.rig import free_port
from tests.inventories import record, scan
from tests.lab import CA_FILE, Host, serving
from tests.names import name_server
from tests.waiting import eventually


def test_a_file_of_upstreams_has_urls_stamps_and_notes(tmp_path):
    lines = [
        "# ours",
        "QUIC://Dns.Example.test  # by name",
        '"tls://127.0.0.2#dns.example.test",',
        "",
        "https://[::1]/q",
        "h3://127.0.0.3:8443",
        "127.0.0.4",
        stamp(ip_address("127.0.0.5"), 784, "dns.example.test"),
    ]
    (path := tmp_path / "upstreams").write_text("\r\n".join(lines), encoding="utf-16")
    assert [upstream.label for upstream in read_upstreams(path)] == [
        "quic://dns.example.test:853",
        "tls://127.0.0.2:853#dns.example.test",
        "https://[::1]:443/q",
        "h3://127.0.0.3:8443/dns-query",
        "udp://127.0.0.4:53",
        "quic://127.0.0.5:784#dns.example.test",
    ]
    path.write_text("udp://127.0.0.1\nftp://127.0.0.1\n")
    with pytest.raises(InputError, match=r"upstreams:2: .*unknown scheme"):
        list(read_upstreams(path))


@pytest.mark.parametrize(
    ("record", "suffix"),
    [
        ({"server_name": "sent.test", "certificate": {"names": ["other.test"]}}, "#sent.test"),
        ({"certificate": {"names": ["*.wild.test", "Plain.test"]}}, "#plain.test"),
        ({"certificate": {"names": ["bad name", "*.wild.test"]}}, "#dns.wild.test"),
        ({"certificate": {"names": ["a.test"], "valid_for_address": True}}, ""),
        ({"certificate": None}, ""),
    ],
)
def test_a_saved_target_goes_by_the_name_that_verification_found(record, suffix):
    (upstream,) = saved_upstreams([{"ip": ip_address("127.0.0.2"), "port": 8853, "record": record}])
    assert upstream.label == f"quic://127.0.0.2:8853{suffix}"


@pytest.mark.parametrize(
    ("listen", "clients", "complaint"),
    [
        ("0.0.0.0:53", [], "--allow-clients"),
        ("[::]:53", [], "--allow-clients"),
        ("0.0.0.0:53", ["0.0.0.0/0"], "open resolver"),
        ("[::]:53", ["2000::/3"], "open resolver"),
        ("localhost:53", [], "not an address"),
    ],
)
def test_it_never_becomes_an_open_resolver(listen, clients, complaint):
    with pytest.raises(InputError, match=complaint):
        StubSettings(listen=[parse_listener(listen)], allow_clients=AddressSet.of(*clients))


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("", "there is no default upstream"),
        ("--upstream udp://127.0.0.2", "see --allow-reserved"),
        ("--upstream 127.0.0.1:5300 --allow-reserved", "is the stub itself"),
        ("--upstream tls://a.test --resolver 127.0.0.1:5300", "is the stub itself"),
        ("--upstream udp://127.0.0.2 --insert 1", "--insert needs --popular"),
    ],
)
def test_bad_usage_is_refused_before_anything_listens(doqscan, arguments, complaint):
    done = doqscan("stub", *arguments.split(), status=2)
    assert (complaint in done.stderr, done.stdout) == (True, "")


def test_a_dry_run_shows_what_the_gate_says(doqscan):
    done = doqscan("stub", "--upstream", "quic://127.0.0.2", "--upstream", "tls://a.test", "--dry-run")
    assert [(row["upstream"], row["excluded"]) for row in csv.DictReader(done.stdout.splitlines())] == [
        ("quic://127.0.0.2:853", "true"),
        ("tls://a.test:853", ""),
    ]


@pytest.mark.long
def test_it_looks_up_its_upstream_resolves_and_prints_its_table_when_stopped(sealed, tmp_path):
    host, port, log = Host("127.53.9.80"), free_port(), tmp_path / "log"
    upstreams = ("--upstream", "quic://dns.lab.test", "--upstream", "quic://absent.lab.test")
    flags = ("--listen", f"[::1]:{port}", "--ca-file", CA_FILE, "--allow-reserved", "-o", "table.json")
    with (
        serving([host]),
        name_server({"dns.lab.test": [host.ip]}) as names,
        started("stub", *upstreams, *flags, "--resolver", names.at, log=log) as process,
    ):
        eventually(lambda: "listening on" in log.read_text())
        response = dns.query.udp(dns.message.make_query("www.private.test", "A"), "::1", 20, port)
        process.send_signal(signal.SIGTERM)
        assert (str(response.answer[0][0]), process.wait(20)) == ("192.0.2.1", 130)
    (row,) = json.loads((tmp_path / "table.json").read_text())
    assert row.pop("median_ms") > 0
    counts = {"sites": 1, "share": 1, "queries": 1, "wins": 1, "failures": 0}
    assert row == {"upstream": "quic://dns.lab.test:853", "state": "up", **counts}
    assert "quic://absent.lab.test:853 is left out" in log.read_text() and "private" not in log.read_text()


def test_systemd_is_told_once_it_listens(sealed, tmp_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", f"@doqscan-{(port := free_port())}")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0doqscan-{port}")
        systemd.settimeout(60)
        with started(
            "stub", "--upstream", "127.0.0.2", "--listen", port, "--allow-reserved", log=tmp_path / "log"
        ):
            assert systemd.recv(100) == b"READY=1"
            assert dns.query.tcp(dns.message.make_query("localhost", "A"), "127.0.0.1", 20, port).answer


@pytest.mark.long
async def test_the_stub_and_pages_warn_of_those_whom_the_latest_audit_caught_lying(doqscan, inventory):
    def audited(*verdicts):
        return [record(host, audit={"honest": honest}) for host, honest in enumerate(verdicts, 1)]

    await scan(inventory, 0, audited(True, False, False, True))
    doqscan("targets", "--save", "picked")
    await scan(inventory, 1, audited(False, True, None, True))
    warning = "the audit caught 127.9.0.1, 127.9.0.3 giving false answers"
    assert warning in doqscan("stub", "--targets", "picked", "--dry-run").stderr
    workers = ("--distribute", "--vantage", "unmanned", "--allow-reserved")
    assert warning in doqscan("pages", "a.test", "--targets", "picked", *workers).stderr
    assert "audit" not in doqscan("pages", "a.test", "--resolver", "127.9.0.2", *workers).stderr
