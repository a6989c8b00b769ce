"""`run` against `scan`, on crowds that send Retry and then refuse or fall silent, and hide 100 resolvers.

PARTS=pace or memory picks one.
"""

import json
import os
from dataclasses import replace
from ipaddress import IPv4Address

from benchmarks.run_rig import new_home, timed
from benchmarks.table import heading, show
from doqscan.lab.block import Answer, Block
from doqscan.lab.process import serving

NETWORK, FIRST = "127.64.0.0/12", IPv4Address("127.64.0.0")
RATE, SECONDS, MAX_RATIO = 30, 300, 1.2
MILLION, MAX_MEGABYTES = 1_000_000, 320
SCANNING = ("--ports", "853", "--probe", "initial", "--allow-reserved")
# Half of them send Retry themselves, as dnsproxy does.
HIDDEN = [replace(host, retry=n % 2 == 0) for n, host in enumerate(Block(f"{FIRST}/19").resolvers(100))]


def pace(answer: Answer) -> None:
    endpoints = RATE * SECONDS
    scan = (f"{FIRST}-{FIRST + endpoints - 1}", "--rate", str(RATE), *SCANNING)
    with serving(HIDDEN, block=Block(NETWORK, answer)), new_home() as home:
        scan_seconds = timed(home, "scan", *scan)[0]
        seconds, _, summary = timed(home, "run", *scan, "--format", "json")
        found = timed(home, "export", "--format", "list")[2].split()
    [outcome], ratio = json.loads(summary), seconds / scan_seconds
    times = f"{ratio:.2f} times ({seconds:.0f} s against {scan_seconds:.0f} s)"
    show(
        f"{RATE} endpoints a second, {answer}: run against scan",
        f"{MAX_RATIO} times",
        times,
        ratio <= MAX_RATIO,
    )
    show("  resolvers found", "100", str(len(found)), set(found) == {host.ip for host in HIDDEN})
    judged = outcome["responders"] - outcome["unverified"]
    show("  addresses with a verdict", f"{endpoints:,}", f"{judged:,}", judged == endpoints)


def memory() -> None:
    """Verifying them all takes hours, so each run is stopped a minute after the last has been queued."""
    scan = (f"{FIRST}-{FIRST + MILLION - 1}", "--rate", "20k", *SCANNING)
    with serving(HIDDEN, block=Block(NETWORK, Answer.RETRY_SILENCE)), new_home() as home:
        for what, arguments, seconds in (("run", scan, 120), ("its resume", ("--resume", "1"), 80)):
            peak = timed(home, "run", *arguments, stop_after=seconds)[1]
            waiting = "SELECT (counters -> 'backlog')::int AS waiting FROM scan_overview"
            [row] = json.loads(timed(home, "sql", waiting, "--format", "json")[2])
            result = f"{peak:.0f} MB, with {row['waiting']:,} waiting"
            met = peak <= MAX_MEGABYTES and row["waiting"] > 0.98 * MILLION
            show(f"{MILLION:,} silent endpoints: memory of {what}", f"{MAX_MEGABYTES} MB", result, met)


def main() -> None:
    heading()
    parts = os.environ.get("PARTS", "pace memory").split()
    for answer in (Answer.RETRY_CLOSE, Answer.RETRY_SILENCE) if "pace" in parts else ():
        pace(answer)
    if "memory" in parts:
        memory()
