"""The scanner's speed beside ZMap's, the exactness of its rate, its memory, and the replies it can take."""

import json
import os
import random
import socket
import struct
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Address
from pathlib import Path

import numpy as np

from benchmarks import scanner_rig as rig
from benchmarks.scanner_rig import Row
from benchmarks.table import heading, show
from scanner.probes.kinds import CLOSES, PROBES
from tests.scanner.hosts import SERVER_ID, listen, server_initial


def main() -> None:
    with tempfile.TemporaryDirectory() as name, rig.veth():
        folder = Path(name)
        os.environ["DOQSCAN_HOME"] = str(folder / "home")
        heading()
        for part in (speeds, rates, memory, dry_run, replies):
            for row in part(folder):
                show(*row)


def _blocklist(folder: Path) -> Path:
    """100,000 entries, all among the targets, so that every look-up has the whole list to search."""
    chosen = random.Random(1).sample(range(127 << 22, 128 << 22), 100_000)
    path = folder / "blocklist"
    path.write_text("".join(f"{IPv4Address(block << 2)}/{31 + block % 2}\n" for block in chosen))
    return path


def speeds(folder: Path) -> Iterator[Row]:
    flat_out = ("-r", 0, "--probe")
    commands = {
        **{probe: rig.framed(*flat_out, probe) for probe in PROBES},
        "ZMap 2.1.1": rig.zmap("zmap", folder, "initial"),
        "ZMap 4.3.4": rig.zmap("zmap4", folder, "initial"),
        "canaries": rig.with_canaries(),
        "bare loop": rig.bare_loop(),
        "two senders": rig.framed(*flat_out, "initial", "--senders", 2),
        "blocklist": rig.framed(*flat_out, "initial", "-b", _blocklist(folder)),
    }
    race = rig.Race(commands)
    for peer, target in (("ZMap 2.1.1", 1.2), ("ZMap 4.3.4", 1.25), ("bare loop", 0.9)):
        for probe in PROBES:
            yield race.compared(f"`{probe}` against {peer}", probe, peer, target)
        yield race.compared(f"With canaries, against {peer}", "canaries", peer, target)
    yield race.compared("Two senders against one", "two senders", "initial", 1.7)
    yield race.compared("100,000 blocklist entries against none", "blocklist", "initial", 0.95)


def rates(folder: Path) -> Iterator[Row]:
    for rate in (100, 10_000, 200_000):
        samples: list[tuple[float, int, float]] = []
        with rig.sending(rig.framed("-r", rate)):
            end = time.monotonic() + 10
            while time.monotonic() < end:
                samples.append((time.monotonic(), rig.frames_sent(), time.monotonic()))
                time.sleep(0.002)
        before, counts, after = np.array(samples).T
        error = (counts[-1] - counts[0]) / (after[-1] - before[0]) / rate - 1
        # The last sample that was complete within 100 ms of each one's start.
        ends = after.searchsorted(before + 0.1, side="right") - 1
        peak = (counts[ends] - counts).max() / (0.1 * rate)
        result = f"{error:+.2%}; busiest 100 ms {peak:.2f} times"
        yield f"Rate at {rate:,} a second", "2%; 1.5 times", result, bool(abs(error) <= 0.02 and peak <= 1.5)


def memory(folder: Path) -> Iterator[Row]:
    whole = ("-r", 0, "-p", 853, "--probe", "initial", "-c", 0.5, "--max-runtime", 120)
    small, large = (rig.peak_megabytes(rig.framed(*whole, targets=f"127.0.0.0/{bits}")) for bits in (16, 8))
    met = max(small, large) < 150 and abs(large - small) < 0.05 * small
    yield (
        "Peak memory of a process, /16 and /8",
        "under 150 MB, the same",
        f"{small:.0f} and {large:.0f} MB",
        met,
    )


def dry_run(folder: Path) -> Iterator[Row]:
    blocklist = _blocklist(folder)
    listed = sum(2 if line.endswith("/31") else 1 for line in blocklist.read_text().split())
    command = rig.doqscan("0.0.0.0/0", "--dry-run", "--allow-reserved", "--format", "json", "-b", blocklist)
    start = time.monotonic()
    plan = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    seconds = time.monotonic() - start
    exact = (plan["excluded"], plan["probes"]) == (listed, (2**32 - listed) * 6)
    result = f"{'exact' if exact else 'WRONG'}, {seconds:.2f} s"
    yield "Dry run of 0.0.0.0/0 with that blocklist", "exact, under 3 s", result, exact and seconds < 3


def replies(folder: Path) -> Iterator[Row]:
    """Over loopback, one of two ports answers each probe with a full-size Initial, which is then closed."""
    scan = ("127.0.0.0/15", "--allow-reserved", "-p", "853,854", "--probe", "initial", "-r", 40_000, "-c", 2)
    server, unused = listen([853])
    with (
        server,
        unused,
        subprocess.Popen(rig.doqscan(*scan, "-o", folder / "rows"), stderr=subprocess.DEVNULL),
    ):
        times, answered, closed = _answer(server)
    rate = len(times) / (times[-1] - times[0])
    lost = answered - ((folder / "rows").read_bytes().count(b"\n") - 1)
    result = f"{lost} of {answered:,} lost at {rate:,.0f} a second"
    yield "Replies at 20,000 a second while sending", "none lost", result, lost == 0 and rate > 19_600
    yield "Their connections closed", "all, twice", f"{closed / CLOSES:,.0f}", closed == CLOSES * len(times)


def _answer(server: socket.socket) -> tuple[list[float], int, int]:
    """When each probe was answered, at how many addresses, and how many closes came.

    Lean, since it shares the scanner's cores. A canary's address gets more than one probe.
    """
    times, addresses, closed = [], set(), 0
    server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 5, 0))
    with suppress(BlockingIOError):
        for _ in range(1_000_000):
            probe, destination, _, sender = server.recvmsg(32, 64)
            if probe[5] == len(SERVER_ID):
                closed += 1
            else:
                server.sendmsg([server_initial(probe)], destination, 0, sender)
                times.append(time.monotonic())
                addresses.add(destination[0][2])
    return times, len(addresses), closed
