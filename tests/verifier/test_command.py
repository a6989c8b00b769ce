"""`doqscan verify`, as a user runs it."""

import csv
import gzip
import json
import select
import signal
import socket
import subprocess

import pytest

from doqscan.lab.misbehaving import MISBEHAVING
from tests.commands import terminal_output
from tests.lab import CA_FILE, EVERYTHING, Host, serving

GOOD = Host("127.53.4.1", protocols=EVERYTHING, zero_rtt=True, ddr=True)
HOSTILE = MISBEHAVING["hostile_names"]
QUICK = ("--allow-reserved", "--protocols=doq", "--timeout=0.2")


@pytest.fixture(scope="module")
def hosts(sealed):
    with serving([GOOD, HOSTILE]):
        yield


@pytest.fixture
def silent():
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        yield listener


def target(listener):
    return "{}:{}".format(*listener.getsockname())


def on_terminal(*arguments):
    return terminal_output("verify", "--allow-reserved", *arguments)


def test_an_address_stands_for_its_three_ports_and_a_pipe_gets_csv(hosts, doqscan):
    done = doqscan("verify", GOOD.ip, "--allow-reserved")
    rows = {row["port"]: row for row in csv.DictReader(done.stdout.splitlines())}
    assert {port: row["status"] for port, row in rows.items()} == {
        "784": "failed",
        "853": "resolves",
        "8853": "failed",
    }
    assert (rows["853"]["dox"], rows["784"]["dox"], rows["784"]["doh3"]) == ("true", "false", "resolves")
    assert "3 endpoints: 1 verified" in done.stderr


def test_one_address_on_a_terminal_gets_a_card(hosts):
    card = on_terminal(GOOD.ip, "--ca-file", CA_FILE)
    for fact in (
        "QUIC v1, ALPN doq",
        "0-RTT: yes",
        "refused at connect",
        "POST /dns-query",
        "dns.lab.test",
        " trusted",
    ):
        assert fact in card
    assert "not trusted" not in card


def test_a_hosts_text_cannot_drive_the_terminal(hosts):
    card = on_terminal(f"{HOSTILE.ip}:853")
    assert r"\x1b[2J" in card
    assert not any(code in card for code in ("\x1b[2J", "\x1b]", "\0", "\a"))


def test_a_scans_rows_from_a_pipe_give_one_record_for_each_endpoint(hosts, doqscan):
    rows = f"ip,port,probe\n{GOOD.ip},853,zero\n{GOOD.ip},853,initial\n"
    done = doqscan(
        "verify", "-i", "-", "--allow-reserved", "--protocols=doq,dot", "--format=json", input=rows
    )
    (record,) = json.loads(done.stdout)
    assert (record["status"], record["protocols"]["doh"], record["dox"]) == ("resolves", None, None)


@pytest.mark.parametrize("source", ["file", "redirection"])
def test_a_bad_line_in_a_file_stops_the_command_before_anything_is_sent(tmp_path, silent, source):
    (path := tmp_path / "list").write_text(f"{target(silent)}\n" * 5000 + "127.0.0.1:99999\n")
    with path.open() as file:
        command = ["doqscan", "verify", *QUICK, "-i", path if source == "file" else "-"]
        done = subprocess.run(command, stdin=file, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout, ":5001: " in done.stderr) == (2, "", True)
    assert not select.select([silent], [], [], 0)[0]


def test_standard_input_may_be_a_compressed_file(tmp_path):
    (path := tmp_path / "list.gz").write_bytes(gzip.compress(b"127.0.0.1:9\n"))
    with path.open() as file:
        done = subprocess.run(
            ["doqscan", "verify", *QUICK, "-i", "-"], stdin=file, capture_output=True, timeout=60
        )
    assert b"127.0.0.1,9,failed,refused,connect" in done.stdout


def test_a_bad_line_in_a_stream_keeps_the_records_before_it(doqscan, tmp_path):
    done = doqscan("verify", *QUICK, "-i", "-", "-o", "out.jsonl", input="127.0.0.1:9\nnonsense\n", status=2)
    assert "standard input:2" in done.stderr
    assert json.loads((tmp_path / "out.jsonl").read_text())["failure"] == "refused"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "no target"),
        (("ftp://dns.example.test",), "unknown scheme"),
        (("127.0.0.1", "-p", "0"), "--ports"),
        (("127.0.0.1", "-p", "0000008530000"), "not a port"),
        (("127.0.0.1", "--ca-file", "absent.pem"), "absent.pem"),
        (("-i", "absent.txt"), "absent.txt"),
    ],
)
def test_bad_usage_gives_one_message_and_no_output(doqscan, arguments, message):
    done = doqscan("verify", *arguments, status=2)
    assert message in done.stderr and done.stdout == ""


def test_verify_reads_the_ports_of_a_configuration_as_scan_does(doqscan, tmp_path):
    (tmp_path / "shared.toml").write_text('ports = ["7-9", 8]')
    both = ("127.0.0.1", "--config", "shared.toml", "--allow-reserved")
    scanned = doqscan("scan", *both, "--list-targets").stdout.split()
    rows = csv.DictReader(doqscan("verify", *both, *QUICK).stdout.splitlines())
    verified = [f"{row['ip']}:{row['port']}" for row in rows]
    assert sorted(scanned) == sorted(verified) == ["127.0.0.1:7", "127.0.0.1:8", "127.0.0.1:9"]


def test_a_reserved_address_is_recorded_as_excluded(doqscan, silent):
    done = doqscan("verify", target(silent), "--format=jsonl")
    assert json.loads(done.stdout)["failure"] == "excluded" and "--allow-reserved" in done.stderr
    assert not select.select([silent], [], [], 0)[0]


def test_ctrl_c_on_a_quiet_pipe_keeps_what_was_found():
    command = ["doqscan", "verify", *QUICK, "-i", "-", "--format=jsonl"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as process:
        print("127.0.0.1:9", file=process.stdin, flush=True)
        assert json.loads(process.stdout.readline())["port"] == 9
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
        assert "Fatal" not in process.stderr.read()
