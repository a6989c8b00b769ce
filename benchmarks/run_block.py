"""`run` against `scan`, on a /16 that answers on every address and port and hides three resolvers."""

import json
import tempfile

from benchmarks.run_rig import new_home, timed
from benchmarks.table import heading, show
from doqscan.lab.block import Block
from doqscan.lab.process import serving

MAX_RATIO, MAX_MEGABYTES = 3, 300
# The lab answers about this many probes a second. At a lower rate, `scan` would only take longer.
SCANNING = ("--rate", "20k", "--allow-reserved")


def main() -> None:
    block = Block()
    hidden = block.resolvers()
    results = []
    with serving(hidden, block=block), tempfile.TemporaryDirectory() as folder:
        scan_seconds, _, _ = timed(folder, "scan", block.network, *SCANNING)
        for survey in ("all", "resolvers"):
            with new_home() as home:
                options = (*SCANNING, "--survey", survey, "--format", "json")
                seconds, peak, summary = timed(home, "run", block.network, *options)
                found = timed(home, "export", "--format", "list")[2].split()
            results.append((survey, seconds, peak, json.loads(summary)[0], found))
    heading()
    for survey, seconds, peak, outcome, found in results:
        ratio, judged = seconds / scan_seconds, outcome["responders"] - outcome["unverified"]
        times = f"{ratio:.1f} times ({seconds:.0f} s against {scan_seconds:.0f} s)"
        show(f"run --survey {survey}, against scan", f"{MAX_RATIO} times", times, ratio <= MAX_RATIO)
        show("  resolvers found", "3", str(len(found)), sorted(found) == sorted(host.ip for host in hidden))
        show("  addresses with a verdict", "65,536", f"{judged:,}", judged == 65_536)
        show("  peak memory", f"< {MAX_MEGABYTES} MB", f"{peak:.0f} MB", peak < MAX_MEGABYTES)
