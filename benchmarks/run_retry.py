"""`run` against `scan`, on crowds that send Retry and then refuse or fall silent, and hide 100 resolvers."""

import json
from dataclasses import replace
from ipaddress import IPv4Address

from benchmarks.run_rig import new_home, timed
from benchmarks.table import heading, show
from doqscan.lab.block import Answer, Block
from doqscan.lab.process import serving

NETWORK, FIRST = "127.64.0.0/12", IPv4Address("127.64.0.0")
MAX_RATIOS = {Answer.RETRY_CLOSE: 3, Answer.RETRY_SILENCE: 5}
MAX_MEGABYTES = 300
SCANNING = ("--ports", "853", "--probe", "initial", "--allow-reserved")
# Half of them send Retry themselves, as dnsproxy does.
HIDDEN = [replace(host, retry=n % 2 == 0) for n, host in enumerate(Block(f"{FIRST}/16").resolvers(100))]


def measure(answer: Answer, endpoints: int, against_scan: bool) -> None:
    # Each answer to a Retry counts in the rate, so a million would take ten minutes at the lower one.
    scan = (f"{FIRST}-{FIRST + endpoints - 1}", "--rate", "10k" if against_scan else "20k", *SCANNING)
    with serving(HIDDEN, block=Block(NETWORK, answer)), new_home() as home:
        scan_seconds = timed(home, "scan", *scan)[0] if against_scan else 0.0
        seconds, peak, summary = timed(home, "run", *scan, "--format", "json")
        found = timed(home, "export", "--format", "list")[2].split()
    [outcome], what = json.loads(summary), f"{endpoints:,} endpoints, {answer}"
    if against_scan:
        ratio, most = seconds / scan_seconds, MAX_RATIOS[answer]
        times = f"{ratio:.1f} times ({seconds:.0f} s against {scan_seconds:.0f} s)"
        show(f"{what}: run against scan", f"{most} times", times, ratio <= most)
    else:
        show(
            f"{what}: memory",
            f"< {MAX_MEGABYTES} MB",
            f"{peak:.0f} MB, in {seconds:.0f} s",
            peak < MAX_MEGABYTES,
        )
    show("  resolvers found", "100", str(len(found)), set(found) == {host.ip for host in HIDDEN})
    judged = outcome["responders"] - outcome["unverified"]
    show("  addresses with a verdict", f"{endpoints:,}", f"{judged:,}", judged == endpoints)


def main() -> None:
    heading()
    for answer in MAX_RATIOS:
        measure(answer, 100_000, against_scan=True)
    measure(Answer.RETRY_SILENCE, 1_000_000, against_scan=False)
