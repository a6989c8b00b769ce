"""Runs the stub, Knot DNS and dnsperf for the stub's benchmark."""

import json
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import dns.exception
import dns.message
import dns.query

from doqscan.lab.certificates import CA_FILE, key_and_certificate_pem
from doqscan.lab.hosts import Certificate
from tests.interop.real_servers import PEERS

# Behind a lab link the only address besides loopback is an IPv6 one, and dnsperf then sends no IPv4.
IP, PORT = "::1", 5300
NAME = Certificate().common_name
_START_SECONDS = 30
_ENDS_WITH_US = ("setpriv", "--pdeathsig", "KILL")

_KNOT = """
server:
    rundir: {folder}
    listen: {ip}@53
    listen-tls: {ip}@853
    listen-quic: {ip}@853
    cert-file: {folder}/cert.pem
    key-file: {folder}/cert.pem
    udp-workers: 1
    tcp-workers: 1
database:
    storage: {folder}
zone:
  - domain: test
    file: {folder}/zone
    journal-content: none
"""
_ZONE = "@ 300 SOA ns me 1 3600 600 86400 300\n@ 300 NS ns\n* 300 A 127.0.9.9\n"
_ZONE += "".join(f"*.large 300 TXT {number:0240}\n" for number in range(236))  # 60 kB


@contextmanager
def knot(ip: str) -> Iterator[None]:
    """It answers for every site under .test. The block's end kills it, so that it closes no connection."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "knot.conf").write_text(_KNOT.format(folder=folder, ip=ip))
        Path(folder, "zone").write_text(_ZONE)
        Path(folder, "cert.pem").write_bytes(key_and_certificate_pem(Certificate()))
        command = [*_ENDS_WITH_US, str(PEERS / "knotd"), "-c", f"{folder}/knot.conf"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            try:
                _wait_for(ip, 53, "ready.test")
                yield
            finally:
                process.kill()


@contextmanager
def quic_go(ip: str) -> Iterator[None]:
    """DoQ on port 8853, in front of a Knot DNS."""
    with knot(ip), tempfile.NamedTemporaryFile(buffering=0) as pem:
        pem.write(key_and_certificate_pem(Certificate()))
        command = [*_ENDS_WITH_US, str(PEERS / "doq-on-quic-go"), "-cert", pem.name, "-key", pem.name]
        command += ["-listen", f"{ip}:8853", "-backend", f"{ip}:53"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            try:
                yield
            finally:
                process.kill()


def _wait_for(ip: str, port: int, name: str) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while time.monotonic() < deadline:
        with suppress(OSError, dns.exception.Timeout):
            if dns.query.udp(dns.message.make_query(name, "A"), ip, 0.05, port).answer:
                return
        time.sleep(0.02)
    raise RuntimeError(f"nothing answers on {ip} port {port}")


@dataclass
class Stub:
    pid: int
    table: list[dict[str, Any]] = field(default_factory=list)  # once it has ended

    @property
    def cpu_seconds(self) -> float:
        """Of all its threads."""
        threads = Path(f"/proc/{self.pid}/task").glob("*/schedstat")
        return sum(int(path.read_text().split()[0]) for path in threads) / 1e9

    @property
    def peak_megabytes(self) -> float:
        return (
            int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{self.pid}/status").read_text())[0]) * 1024 / 1e6
        )


@contextmanager
def stub(urls: Iterable[str], *flags: str) -> Iterator[Stub]:
    """The command, with no pins yet. It checks certificates."""
    command = [*_ENDS_WITH_US, "doqscan", "stub", "--allow-reserved", "--ca-file", str(CA_FILE), *flags]
    command += [
        "--listen",
        f"[{IP}]:{PORT}",
        "--format",
        "json",
        *(f"--upstream={url}#{NAME}" for url in urls),
    ]
    with tempfile.TemporaryDirectory() as home:
        environment = os.environ | {"DOQSCAN_HOME": home}
        process = subprocess.Popen(
            command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        running = Stub(process.pid)
        try:
            _wait_for(IP, PORT, "localhost")
            yield running
        finally:
            process.terminate()
            printed = process.communicate(timeout=20)[0]
        running.table = json.loads(printed)


class Load(NamedTuple):
    good: int  # answers with NOERROR
    mean_ms: float
    seconds: float


def dnsperf(names: Iterable[str], in_flight: int) -> Load:
    """Asks the stub for each name once, and never again: a query without an answer in 5 s is lost."""
    command = ["dnsperf", "-s", IP, "-p", str(PORT), "-e", "-n", "1", "-l", "600", "-q", str(in_flight)]
    with tempfile.NamedTemporaryFile("w") as queries:
        queries.writelines(f"{name} A\n" for name in names)
        queries.flush()
        printed = subprocess.check_output([*command, "-d", queries.name], text=True)
    good, mean, seconds = (
        next(iter(re.findall(rf"{label}\s+([\d.]+)", printed)), 0)
        for label in ("NOERROR", r"Average Latency \(s\):", r"Run time \(s\):")
    )
    return Load(int(good), 1000 * float(mean), float(seconds))
