"""Starts Knot DNS, Hickory DNS, dnsdist, Caddy and a quic-go server on loopback in a sealed namespace."""

import os
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import dns.exception
import dns.message
import dns.query

CONFIGURATIONS = Path(__file__).with_name("servers")
PEERS = Path(os.environ.get("PEERS", "/var/cache/doqscan-peers")) / "bin"
START_SECONDS = 30

NAME = "dns.example.test"
ZONE = "example.test"
KNOT, DNSDIST, CADDY, HICKORY = "127.0.1.1", "127.0.1.2", "127.0.1.4", "127.0.1.7"
QUIC_GO = "127.0.3.1"  # it passes its queries on to Knot
QUIC_GO_AT_ONCE = "127.0.4.1"  # the same without Retry, as dnsproxy is to a client that it has seen


@dataclass(frozen=True)
class Server:
    command: str
    ip: str
    udp_ports: tuple[int, ...]
    tcp_ports: tuple[int, ...]
    has_zone: bool = False


SERVERS = {
    "knot": Server("knotd -c knot.conf", KNOT, (53, 853), (53, 853), has_zone=True),
    "hickory": Server("hickory-dns -c hickory.toml", HICKORY, (53, 8853), (53, 443, 853), has_zone=True),
    "dnsdist": Server("dnsdist --supervised -C dnsdist.conf", DNSDIST, (53,), (53, 443, 853)),
    "caddy": Server("caddy run --config Caddyfile", CADDY, (8853,), (8853,)),
    "quic-go": Server(f"doq-on-quic-go -listen {QUIC_GO}:853 -backend {KNOT}:53", QUIC_GO, (853,), ()),
    "quic-go-at-once": Server(
        f"doq-on-quic-go -listen {QUIC_GO_AT_ONCE}:853 -backend {KNOT}:53 -retry=false",
        QUIC_GO_AT_ONCE,
        (853,),
        (),
    ),
}


@dataclass(frozen=True)
class RealServers:
    folder: Path  # holds the configurations, and NAME.log for each server

    @property
    def cert(self) -> Path:
        """Self-signed, for `NAME`."""
        return self.folder / "cert.pem"

    @property
    def key(self) -> Path:
        return self.folder / "key.pem"


@contextmanager
def running(*names: str) -> Iterator[RealServers]:
    """Runs the named servers, or all, and yields once they answer."""
    # Not pytest's folder: Knot's control socket lives here, and socket paths end at 107 bytes.
    with tempfile.TemporaryDirectory(prefix="doqscan-peers-") as path, ExitStack() as stack:
        folder = Path(path)
        _configure(folder)
        processes = {name: stack.enter_context(_started(name, folder)) for name in names or SERVERS}
        for name, process in processes.items():
            _wait_for(name, process, folder)
        yield RealServers(folder)


def _configure(folder: Path) -> None:
    for source in CONFIGURATIONS.iterdir():
        text = re.sub(r'(?<=[\s"])/(lab|run|tmp)\b', str(folder), source.read_text())
        (folder / source.name).write_text(text)
    for arguments in (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem"
        f" -subj /CN={NAME} -addext subjectAltName=DNS:{NAME}",
        "pkcs8 -topk8 -nocrypt -in key.pem -outform DER -out key.der",
    ):
        subprocess.run(["openssl", *arguments.split()], cwd=folder, check=True, capture_output=True)


@contextmanager
def _started(name: str, folder: Path) -> Iterator["subprocess.Popen[bytes]"]:
    environment = {"HOME": str(folder), "PATH": f"{PEERS}{os.pathsep}{os.environ['PATH']}"}
    # setpriv ends the server even when the test run is killed.
    command = ["setpriv", "--pdeathsig", "KILL", *SERVERS[name].command.split()]
    with (folder / f"{name}.log").open("wb") as log:
        process = subprocess.Popen(
            command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def _wait_for(name: str, process: "subprocess.Popen[bytes]", folder: Path) -> None:
    deadline = time.monotonic() + START_SECONDS
    while not _is_ready(SERVERS[name]):
        if process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"{name} did not start:\n{(folder / f'{name}.log').read_text()}")
        time.sleep(0.05)


def _is_ready(server: Server) -> bool:
    return (
        _bound("udp", server.ip).issuperset(server.udp_ports)
        and _bound("tcp", server.ip).issuperset(server.tcp_ports)
        and (not server.has_zone or _serves_zone(server.ip))
    )


def _bound(transport: str, ip: str) -> set[int]:
    prefix = f"{socket.htonl(int.from_bytes(socket.inet_aton(ip))):08X}:"
    addresses = (line.split()[1] for line in Path("/proc/self/net", transport).read_text().splitlines())
    return {int(address.removeprefix(prefix), 16) for address in addresses if address.startswith(prefix)}


def _serves_zone(ip: str) -> bool:
    try:
        return bool(dns.query.udp(dns.message.make_query(ZONE, "A"), ip, timeout=0.5).answer)
    except (OSError, dns.exception.Timeout):
        return False
