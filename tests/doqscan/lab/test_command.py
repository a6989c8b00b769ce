"""`doqscan lab` as a wrapper around a command."""

import ctypes
import json
import os
import signal
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

import pytest

from doqscan.lab.misbehaving import MISBEHAVING
from doqscan.lab.network.namespace import CLONE_NEWUSER
from doqscan.lab.population import population
from tests.lab import CA_FILE, read_truth, truth

PR_CAPBSET_DROP, CAP_SYS_ADMIN = 24, 21
FIRST = population(1)[0].ip
LOOK_AROUND = f"""
import json, os, dns.message, dns.query
port = int(os.environ.get("DOQSCAN_DO53_PORT", 53))
reply = dns.query.udp(dns.message.make_query("example.com", "A"), "{FIRST}", 10, port)
print(json.dumps({{
    "answers": len(reply.answer), "port": port, "ports": os.environ.get("DOQSCAN_PORTS"),
    "network": os.readlink("/proc/self/ns/net"), "user": os.readlink("/proc/self/ns/user"),
}}))
"""


def without_privilege():
    assert ctypes.CDLL(None).prctl(PR_CAPBSET_DROP, CAP_SYS_ADMIN, 0, 0, 0) == 0


def without_namespaces():
    # A user with no mapping may create no further namespace. If this fails, they are forbidden anyway.
    ctypes.CDLL(None).unshare(CLONE_NEWUSER)


def look_around(*options, prepare=None):
    command = ["doqscan", "lab", "--hosts", "1", *map(str, options), "--", sys.executable, "-c", LOOK_AROUND]
    return subprocess.run(command, preexec_fn=prepare, capture_output=True, text=True, timeout=60)


def marked_processes(mark):
    found = []
    for environment in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            found += [environment.parent.name] if mark.encode() in environment.read_bytes() else []
    return found


def start_shell(script, *options, **more):
    command = ["doqscan", "lab", "--hosts", "1", *options, "--", "sh", "-c", script]
    lab = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, **more)
    assert lab.stdout.readline() == "up\n"
    return lab


def test_the_command_gets_the_input_and_gives_the_output_and_exit_status(doqscan):
    done = doqscan(
        "lab", "--hosts", 0, "--", "sh", "-c", "cat; echo $DOQSCAN_CA_FILE; exit 7", input="in\n", status=7
    )
    assert done.stdout == f"in\n{CA_FILE}\n"


@pytest.mark.long
@pytest.mark.parametrize("prepare", [None, without_privilege])
def test_the_command_sees_the_hosts_on_their_real_ports_in_a_namespace_of_its_own(sealed, prepare):
    done = look_around(prepare=prepare)
    seen = json.loads(done.stdout)
    assert (seen["answers"], seen["port"], done.stderr) == (1, 53, "")
    assert seen["network"] != os.readlink("/proc/self/ns/net")
    assert (seen["user"] != os.readlink("/proc/self/ns/user")) == bool(prepare)


@pytest.mark.long
def test_without_namespaces_the_lab_moves_to_high_ports_and_says_so(tmp_path):
    done = look_around("--truth", tmp_path / "truth", prepare=without_namespaces)
    seen = json.loads(done.stdout)
    assert seen["answers"] == 1 and seen["port"] > 1024
    assert "not sealed off" in done.stderr and f"DOQSCAN_PORTS={seen['ports']}" in done.stderr
    [line] = read_truth(tmp_path / "truth")
    assert str(line["port"]) == seen["ports"].split(",")[1]
    assert line["protocols"]["do53_udp"]["port"] == seen["port"]


@pytest.mark.long
def test_without_namespaces_two_labs_at_once_use_different_ports():
    with start_shell("echo up; echo $DOQSCAN_PORTS; read _", preexec_fn=without_namespaces) as first:
        second = json.loads(look_around(prepare=without_namespaces).stdout)
        assert second["answers"] == 1
        assert second["ports"] != first.stdout.readline().strip()


def test_without_namespaces_delay_is_refused_and_not_ignored():
    done = look_around("--delay", 10, prepare=without_namespaces)
    assert (done.returncode, done.stdout) == (1, "")
    assert "delay and loss need user namespaces" in done.stderr


@pytest.mark.long
def test_ctrl_c_reaches_the_command_once_and_leaves_it_the_hosts():
    ask = f"{sys.executable} -c '{LOOK_AROUND}'"
    lab = start_shell(
        'trap "echo caught" INT; echo up; read _; eval "$ASK"; exit 5',
        env=os.environ | {"ASK": ask},
        start_new_session=True,
    )
    os.killpg(lab.pid, signal.SIGINT)
    caught, seen = lab.communicate(timeout=60)[0].splitlines()
    assert (caught, json.loads(seen)["answers"], lab.returncode) == ("caught", 1, 5)


def test_a_closed_pipe_ends_a_writer_as_it_would_outside(doqscan, sealed):
    assert doqscan("lab", "--hosts", 0, "--", "sh", "-c", "yes | head -1").stderr == ""


@pytest.mark.parametrize("options", [(), pytest.param(("--network", "4g"), marks=pytest.mark.long)])
def test_kill_9_leaves_no_process_behind(sealed, options, request):
    if options:
        request.getfixturevalue("devices")
    mark = uuid.uuid4().hex
    with start_shell("echo up; read _", *options, env=os.environ | {"MARK": mark}) as lab:
        assert len(marked_processes(mark)) == (3 if options else 2)
        lab.kill()
    deadline = time.monotonic() + 20
    while marked_processes(mark) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert marked_processes(mark) == []


def test_the_labs_inventory_is_the_commands(doqscan):
    url = "postgresql:///lab?host=/nowhere"
    assert doqscan("--db", url, "lab", "--hosts", 0, "--", "printenv", "DOQSCAN_DB").stdout == f"{url}\n"


@pytest.mark.long
def test_too_few_descriptors_give_advice_and_run_nothing():
    script = "ulimit -n 64; exec doqscan lab -- echo ran"
    done = subprocess.run(["sh", "-c", script], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (1, "")
    assert "lower --hosts" in done.stderr and "Traceback" not in done.stderr


def test_the_truth_has_a_line_for_each_endpoint_of_that_week(doqscan, tmp_path, sealed):
    doqscan(
        "lab",
        "--hosts",
        12,
        "--seed",
        3,
        "--week",
        2,
        "--misbehaving",
        "--truth",
        "t",
        "--",
        "test",
        "-s",
        "t",
    )
    expected = [line for host in (*population(12, 3, 2), *MISBEHAVING.values()) for line in truth(host)]

    def certain(lines):
        return [(line["ip"], line["port"], line["status"], line.get("certificate")) for line in lines]

    assert certain(read_truth(tmp_path / "t")) == certain(expected)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "COMMAND"),
        (["--", "no-such-program"], "no-such-program: no such command"),
        (["--loss", "2", "--", "true"], "--loss"),
        (["--delay", "nan", "--", "true"], "delay"),
        (["--network", "5g", "--", "true"], "lossy-4g"),
        (["--week", "999999", "--", "true"], "runs out of addresses"),
        (["--truth", "missing/truth", "--", "true"], "missing/truth: cannot write"),
    ],
)
def test_bad_usage_names_its_cause(doqscan, arguments, cause):
    assert cause in doqscan("lab", *arguments, status=2).stderr
