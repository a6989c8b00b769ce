"""Measures real servers through Debian's tinyproxy and Dante."""

import os
import signal
import socket
import subprocess
import time
from contextlib import contextmanager

import pytest

from tests.doqscan.campaigns.queries.proxies.rig import measure
from tests.doqscan.campaigns.queries.rig import printed
from tests.interop.real_servers import DNSDIST, HICKORY, KNOT, START_SECONDS, ZONE

pytestmark = pytest.mark.interop

HTTP, SOCKS5 = "http://me:sesame@127.0.0.1:3128", "socks5://127.0.0.1:1080"
TINYPROXY = """
Port 3128
Listen 127.0.0.1
BasicAuth me sesame
ConnectPort 53
ConnectPort 443
ConnectPort 853
"""
DANTE = """
logoutput: stderr
internal: 127.0.0.1 port = 1080
external: 127.0.0.1
clientmethod: none
socksmethod: none
client pass { from: 127.0.0.0/8 to: 0.0.0.0/0 }
socks pass { from: 127.0.0.0/8 to: 0.0.0.0/0 }
"""
SERVED = {
    KNOT: {"do53_udp", "do53_tcp", "dot", "doq"},
    HICKORY: {"do53_udp", "do53_tcp", "dot", "doq", "doh"},
    DNSDIST: {"do53_udp", "do53_tcp", "dot", "doh"},
}
OVER_TCP = {"do53_tcp", "dot", "doh"}


@contextmanager
def started(command, configuration, port, folder):
    (path := folder / f"{command[0]}.conf").write_text(configuration)
    with path.with_suffix(".log").open("wb") as log:
        words = ["setpriv", "--pdeathsig", "KILL", *command, path]
        process = subprocess.Popen(words, stdout=log, stderr=log, start_new_session=True)
    try:
        deadline = time.monotonic() + START_SECONDS
        while not listens(port):
            assert process.poll() is None and time.monotonic() < deadline, path.with_suffix(
                ".log"
            ).read_text()
            time.sleep(0.05)
        yield
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)  # Dante has children
        process.wait()


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="module", autouse=True)
def proxies(real_servers, tmp_path_factory):
    folder = tmp_path_factory.mktemp("proxies")
    with (
        started(["tinyproxy", "-d", "-c"], TINYPROXY, 3128, folder),
        started(["danted", "-p", folder / "danted.pid", "-f"], DANTE, 1080, folder),
    ):
        yield


@pytest.mark.parametrize("mode", ["resumed", "cold", "reused"])
def test_each_server_answers_all_that_each_proxy_can_carry(doqscan, database_url, mode):
    endpoints = [f"{KNOT}:853", f"{HICKORY}:8853", f"{DNSDIST}:853"]
    options = ["--mode", mode, "--batch", 3, "--query", ZONE, "--timeout", 1.5, "--allow-reserved"]
    via = ["--via", HTTP, "--vantage", "tinyproxy", "--via", SOCKS5, "--vantage", "dante"]
    samples = printed(doqscan("measure", *endpoints, *options, *via, "--format", "jsonl"))
    assert sorted(
        (s["vantage"], s["ip"], s["protocol"], s["position"], s["rcode"]) for s in samples
    ) == sorted(
        (vantage, ip, protocol, position, "NOERROR")
        for ip, protocols in SERVED.items()
        for vantage, carried in (("tinyproxy", protocols & OVER_TCP), ("dante", protocols))
        for protocol in carried
        for position in ((1, 2, 3) if mode == "reused" else (1,))
    )
    assert {(s["method"], s["leg_source"]) for s in samples} == {(f"{mode}, via proxy", "tcp")}
    assert {s["round_trips"] for s in samples if s["protocol"] == "dot" and s["position"] == 1} == {3}


async def test_tinyproxys_refusals_are_no_samples():
    wrong = await measure(HTTP.replace("sesame", "barley"), KNOT, protocols=["dot"])
    assert wrong == ([], {"the proxy rejects the password": 1})
    forbidden = await measure(HTTP, KNOT, protocols=["dot"], dot_port=8530)
    assert forbidden == ([], {"the proxy opened no tunnel (HTTP status 403)": 1})
