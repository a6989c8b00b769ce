"""`run` against `scan`, on a /16 that answers on every address and port and hides three resolvers."""

import json
import os
import re
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from benchmarks.table import heading, show
from doqscan.lab.block import Block
from doqscan.lab.process import serving

MAX_RATIO, MAX_MEGABYTES = 3, 300
# The lab answers about this many probes a second. At a lower rate, `scan` would only take longer.
SCANNING = ("--rate", "20k", "--allow-reserved")


def _megabytes(pid: int) -> float:
    """Of a command and its children, with shared pages counted once. Postgres is no child of it."""
    total = 0.0
    with suppress(OSError, IndexError):
        total += (
            int(re.findall(r"^Pss:\s*(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text(), re.M)[0]) / 1024
        )
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            total += sum(_megabytes(int(child)) for child in children.read_text().split())
    return total


def _timed(home: str, *arguments: str) -> tuple[float, float, str]:
    """Seconds, peak memory in MB, and the output."""
    with tempfile.TemporaryFile("w+") as output:
        start, peak = time.monotonic(), 0.0
        command = subprocess.Popen(
            ["doqscan", *arguments], stdout=output, env=os.environ | {"DOQSCAN_HOME": home}
        )
        while command.poll() is None:
            peak = max(peak, _megabytes(command.pid))
            time.sleep(0.2)
        seconds = time.monotonic() - start
        if command.returncode:
            raise SystemExit(f"doqscan {arguments[0]} ended with status {command.returncode}")
        output.seek(0)
        return seconds, peak, output.read()


def main() -> None:
    block = Block()
    hidden = block.resolvers()
    results = []
    with serving(hidden, block=block), tempfile.TemporaryDirectory() as folder:
        scan_seconds, _, _ = _timed(folder, "scan", block.network, *SCANNING)
        for survey in ("all", "resolvers"):
            home = f"{folder}/{survey}"
            _timed(home, "db", "start")
            try:
                options = (*SCANNING, "--survey", survey, "--format", "json")
                seconds, peak, summary = _timed(home, "run", block.network, *options)
                found = _timed(home, "export", "--format", "list")[2].split()
            finally:
                _timed(home, "db", "stop")
            results.append((survey, seconds, peak, json.loads(summary)[0], found))
    heading()
    for survey, seconds, peak, outcome, found in results:
        ratio, judged = seconds / scan_seconds, outcome["responders"] - outcome["unverified"]
        times = f"{ratio:.1f} times ({seconds:.0f} s against {scan_seconds:.0f} s)"
        show(f"run --survey {survey}, against scan", f"{MAX_RATIO} times", times, ratio <= MAX_RATIO)
        show("  resolvers found", "3", str(len(found)), sorted(found) == sorted(host.ip for host in hidden))
        show("  addresses with a verdict", "65,536", f"{judged:,}", judged == 65_536)
        show("  peak memory", f"< {MAX_MEGABYTES} MB", f"{peak:.0f} MB", peak < MAX_MEGABYTES)
