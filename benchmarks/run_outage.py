"""What watching the path costs a sweep: in probes under loss, and in time after an outage."""

import json
import random
import subprocess
import time

from benchmarks.table import heading, show
from doqscan.lab.hosts import NETWORK, Host
from doqscan.lab.network.link import Link
from doqscan.lab.process import serving

PLAN, MAX_EXTRA, MAX_COST = 65536, 0.05, 90
HOSTS = [Host(f"127.53.{n >> 8}.{n & 255}") for n in random.Random(0).sample(range(PLAN), 200)]
SCAN = ("doqscan", "--log-format", "json", "scan", NETWORK, "--allow-reserved", "-p", "853")


def sweep(link: Link, rate: int) -> tuple[float, dict[str, float]]:
    """Its seconds, and its summary."""
    with serving(HOSTS, link):
        start = time.monotonic()
        command = [*SCAN, "--probe", "initial", "--rate", str(rate)]
        said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        seconds = time.monotonic() - start
    return seconds, next(line for line in map(json.loads, said.splitlines()) if "unwatched_share" in line)


def main() -> None:
    heading()
    # The slow sweep outlasts the canaries' rest, and the fast one has to do without them.
    for rate, start in ((400, 70), (2000, 10)):
        clean, _ = sweep(Link(), rate)
        print(f"A sweep of {clean:.0f} s")
        _, summary = sweep(Link(loss=0.05), rate)
        extra = (summary["sent"] + summary["canaries"]) / PLAN - 1
        result = f"{extra:.2%}, and {summary['unwatched_share']:.1%} unwatched"
        show("  probes beyond the plan, 5% loss", f"<= {MAX_EXTRA:.0%}", result, extra <= MAX_EXTRA)
        seconds, summary = sweep(Link(outage=(start, start + 60)), rate)
        result = f"{seconds - clean:.0f} s, and {summary['responders']} of {len(HOSTS)} found"
        met = seconds - clean <= MAX_COST and summary["responders"] == len(HOSTS)
        show("  cost of an outage of 60 s", f"<= {MAX_COST} s", result, met)
