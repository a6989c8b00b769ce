"""A scout's speed beside ZMap's and masscan's, its traffic, what it finds, and a long hitlist's memory."""

import csv
import os
import random
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv6Address
from pathlib import Path

from benchmarks import scanner_rig as rig
from benchmarks.scanner_rig import Row
from benchmarks.table import heading, show
from doqscan.lab.hosts import NETWORK, Host
from doqscan.lab.population import population
from doqscan.lab.process import serving
from doqscan.lab.truth import truth
from scanner.network.sockets import enlarge_receive_buffer, read_backlog

HITLIST = 2_000_000


def main() -> None:
    with tempfile.TemporaryDirectory() as name, rig.veth():
        folder = Path(name)
        os.environ["DOQSCAN_HOME"] = str(folder / "home")
        heading()
        for part in (speed, traffic, finds, hitlist):
            for row in part(folder):
                show(*row)


def speed(folder: Path) -> Iterator[Row]:
    peers = {
        "ZMap 2.1.1": rig.zmap("zmap", folder, None),
        "ZMap 4.3.4": rig.zmap("zmap4", folder, None),
        "masscan": rig.masscan(),
    }
    race = rig.Race({"scout": rig.framed("-r", 0, "--scout"), **peers})
    for peer in peers:
        yield race.compared(f"SYNs against {peer}", "scout", peer, 1.2)


def traffic(folder: Path) -> Iterator[Row]:
    """Of 65,536 addresses, 66 accept a SYN and serve DoQ."""
    places = random.Random(1).sample(range(1 << 16), 66)
    hosts = [Host(f"127.53.{place >> 8}.{place & 255}", protocols=frozenset({"dot"})) for place in places]
    scan = rig.doqscan(NETWORK, "--allow-reserved", "--probe", "initial", "-r", 20_000, "-c", 1)
    with serving(hosts):
        full, scouted = (
            _bytes_sent([*scan, "-o", str(folder / "rows"), *more]) for more in ([], ["--scout"])
        )
    found = len((folder / "rows").read_text().splitlines()) - 1
    result = f"{scouted / full:.2%} ({scouted / 1e6:.1f} of {full / 1e6:.0f} MB), {found} of 66 found"
    yield "Bytes of a scouted scan against a full one", "3%", result, scouted <= 0.03 * full and found == 66


def _bytes_sent(command: list[str]) -> int:
    """To the lab's addresses, closes and resets included, as they would be on Ethernet."""
    total, lab = 0, socket.inet_aton(NETWORK.partition("/")[0])[:2]
    with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(0x0800)) as tap:
        enlarge_receive_buffer(tap)
        tap.settimeout(0.5)
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            while process.poll() is None:
                with suppress(TimeoutError):
                    for _ in range(1_000_000):
                        header = tap.recv(20)
                        total += (max(int.from_bytes(header[2:4]), 46) + 38) * (header[16:18] == lab)
        if process.returncode or read_backlog(tap).dropped:
            raise SystemExit("the scan failed, or its packets could not all be counted")
    return total


def finds(folder: Path) -> Iterator[Row]:
    hosts = population(200)
    resolvers = {line["ip"] for host in hosts for line in truth(host) if line["status"] != "failed"}
    expected = {host.ip for host in hosts if "dot" in host.protocols and host.dot_port == 853} & resolvers
    command = rig.doqscan()[:1]
    with serving(hosts):
        run = ["run", NETWORK, "--scout", "--allow-reserved", "-r", "20000"]
        subprocess.run([*command, *run], capture_output=True, check=True)
    rows = subprocess.run([*command, "export", "--format", "csv"], capture_output=True, text=True, check=True)
    found = {row["ip"] for row in csv.DictReader(rows.stdout.splitlines())}
    result = f"{len(found & expected)} of {len(expected)}; the lab has {len(resolvers)} resolvers"
    yield "Resolvers with DoT that a scouted run finds", "all", result, found == expected


def hitlist(folder: Path) -> Iterator[Row]:
    """Scattered over the documentation prefix. Their frames go to nobody, like all on this link."""
    chance, path = random.Random(1), folder / "hitlist"
    with path.open("w") as file:
        file.writelines(f"{IPv6Address(0x20010DB8 << 96 | chance.getrandbits(96))}\n" for _ in range(HITLIST))
    for name, more in (("scouted", ["--scout"]), ("in full", [])):
        command = rig.framed("-r", 0, "-t", 5, *more, targets=f"--input={path}", source="2001:db8::1")
        peak = rig.peak_megabytes(command)
        yield f"Peak of a process, 2 M IPv6 targets, {name}", "200 MB", f"{peak:.0f} MB", peak <= 200
