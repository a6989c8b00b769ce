"""What a census costs the inventory, and whether the interval of `recall` holds the truth.

PARTS=recall, bytes or small picks some. SEEDS=3-5 takes only those of the ten seeds of each loss.
"""

import asyncio
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from ipaddress import IPv4Network
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.inventory_data import FIRST_WEEK, add_week
from benchmarks.table import heading, show
from doqscan.inventory.database import open_inventory
from doqscan.inventory.writing.counts import save_counts
from doqscan.lab.block import Answer, Block
from doqscan.lab.hosts import Host
from doqscan.lab.network.link import Link
from doqscan.lab.process import serving
from doqscan.location import Location

RESOLVERS, LOSSES, WIDEST = 1000, (0.02, 0.05), 0.06
MAX_BYTES = 400
LARGE_WEEK, OPTOUTS, MAX_RATIO = 50_000, 100_000, 2
NETWORK = IPv4Network("127.53.0.0/22")


class Home:
    """An embedded inventory, and the commands that use it."""

    def __init__(self, folder: str) -> None:
        self.location = Location(None, Path(folder))

    def __call__(self, *arguments: object) -> str:
        command, env = ["doqscan", *map(str, arguments)], {"DOQSCAN_HOME": str(self.location.home)}
        done = subprocess.run(command, env=os.environ | env, text=True, capture_output=True)
        if done.returncode:
            raise SystemExit(done.stderr)
        return done.stdout

    def run(self, *arguments: object) -> Any:
        return json.loads(self("run", *arguments, "--allow-reserved", "--format", "json"))[0]

    def row(self, query: str) -> Any:
        return json.loads(self("sql", query, "--format", "json"))[0]


@contextmanager
def new_home() -> Iterator[Home]:
    with tempfile.TemporaryDirectory(prefix="doqscan-") as folder:
        home = Home(folder)
        home("db", "start")
        try:
            yield home
        finally:
            home("db", "stop")


def recall() -> None:
    # The verifier's first packet fares worse where it draws Retry. As on the internet, most servers send
    # that only to a client that they have not seen.
    hosts = [Host(str(NETWORK[n]), retry=n % 6 == 0, retry_once=n % 6 > 1) for n in range(RESOLVERS)]
    first, last = map(int, os.environ.get("SEEDS", "1-10").split("-"))
    held, widths = 0, []
    with new_home() as home:
        for loss in LOSSES:
            for seed in range(first, last + 1):
                with serving(hosts, Link(loss=loss), seed):
                    options = ("--basic", "--protocols", "doq", "--probe", "initial", "--rate", 150)
                    scan_id = home.run(NETWORK, "-p", 853, "--seed", seed, *options)["scan_id"]
                week = home.row("SELECT doq, recall, recall_low, recall_high FROM adoption_weekly")
                home("db", "remove-scan", scan_id, "--yes")
                truth, low, high = week["doq"] / RESOLVERS, week["recall_low"], week["recall_high"]
                print(f"loss {loss:.0%}, seed {seed}: {truth:.3f}, {week['recall']:.3f} ({low} to {high})")
                held += low <= truth <= high
                widths.append(high - low)
    show(
        "first weeks whose interval holds", "17 of 20", f"{held} of {len(widths)}", held >= 0.85 * len(widths)
    )
    show("  widest interval", "< 6 points", f"{100 * max(widths):.1f} points", max(widths) < WIDEST)


def bytes_() -> None:
    size = "SELECT pg_database_size(current_database()) AS bytes"
    block = Block(answer=Answer.RETRY_CLOSE)  # its record is longer than that of a silent one
    for probes in ("initial", "zero,initial"):
        with new_home() as home, serving([], block=block):
            before = home.row(size)["bytes"]
            found = home.run(block.network, "-p", 853, "--probe", probes, "--rate", "10k")["responders"]
            each = (home.row(size)["bytes"] - before) / found
        result = f"{each:.0f} bytes, of {found:,}"
        show(f"a non-resolver, --probe {probes}", f"{MAX_BYTES} bytes", result, each <= MAX_BYTES)


async def _fill(location: Location) -> None:
    async with open_inventory(location) as inventory:
        await inventory.pool.execute(
            "INSERT INTO optouts (first_ip, last_ip)"
            " SELECT base + 2 * n, base + 2 * n FROM generate_series(1, $1) AS n, CAST($2 AS inet) AS base",
            OPTOUTS,
            "127.128.0.0",
        )
        await add_week(inventory, 0, 5 * LARGE_WEEK, whole=False)
        await inventory.pool.execute("DELETE FROM verifications WHERE ip <<= $1", NETWORK)
        await save_counts(inventory)


def small() -> None:
    block = next(NETWORK.subnets(new_prefix=24))

    def seconds(home: Home, weeks: int) -> float:
        times = []
        for _ in range(3):
            start = time.monotonic()
            home.run(block, "--date", FIRST_WEEK + timedelta(weeks=weeks))
            times.append(time.monotonic() - start)
        return median(times)

    with new_home() as empty, new_home() as full:
        asyncio.run(_fill(full.location))
        with serving([Host(str(block[n])) for n in range(1, 6)]):
            alone = seconds(empty, 0)
            for what, weeks in (("after a large week", 1), ("in a large week", 0)):
                ratio = seconds(full, weeks) / alone
                result = f"{ratio:.1f} times ({ratio * alone:.1f} s against {alone:.1f} s)"
                show(f"run of 256 addresses {what}", f"{MAX_RATIO} times", result, ratio <= MAX_RATIO)
                for reading in ("first", "second"):
                    start = time.monotonic()
                    full("trends")
                    show(f"  the {reading} `trends` after it", "", f"{time.monotonic() - start:.1f} s")


def main() -> None:
    parts: dict[str, Callable[[], None]] = {"recall": recall, "bytes": bytes_, "small": small}
    heading()
    for name in os.environ.get("PARTS", " ".join(parts)).split():
        parts[name]()
