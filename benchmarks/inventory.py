"""Times storing responders against a bare COPY, and reading three years of weekly scans.

Scaling is measured from a tenth of that size up to it. TENFOLD=1 measures from it up to ten times it
instead, which takes half an hour and 30 GB of disk. WEEKS=4 with it takes two minutes.
"""

import asyncio
import io
import logging
import os
import re
import subprocess
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks.inventory_data import BLOCKLIST_ENTRIES, FIRST_WEEK, add_week, blocklist, new_scan
from benchmarks.table import heading, show
from blocklists.sets import AddressSet
from doqscan.inventory.connection import Inventory
from doqscan.inventory.database import open_inventory
from doqscan.inventory.reading.changes import read_changes, read_history
from doqscan.inventory.reading.export import Export
from doqscan.inventory.reading.targets import Criteria, pick_targets
from doqscan.inventory.reading.trends import TREND_VIEWS
from doqscan.inventory.writing.counts import save_counts
from doqscan.inventory.writing.recorder import Recorder
from doqscan.location import Location

WEEKS = int(os.environ.get("WEEKS", "156"))
WHOLE_WEEKS = 4  # the last ones, which are all that a view reads whole records from
RESPONDERS = 20_000
STORED_ROWS = 200_000
ROUNDS = 3
VIEWS = (
    *TREND_VIEWS.values(),
    "resolvers",
    "resolver_details",
    "operators",
    "operators_weekly",
    "scan_overview",
)


class Responder(NamedTuple):
    ip: IPv4Address
    port: int
    probe: str
    reply: str
    versions: tuple[str, ...]
    time: datetime


@asynccontextmanager
async def scratch_inventory() -> AsyncIterator[Inventory]:
    with tempfile.TemporaryDirectory(prefix="doqscan-") as home:
        async with open_inventory(Location(None, Path(home))) as inventory:
            yield inventory


async def seconds(work: Callable[[], Awaitable[object]]) -> float:
    start = time.perf_counter()
    await work()
    return time.perf_counter() - start


async def record(inventory: Inventory, responders: list[Responder]) -> float:
    """The time until the rows are committed."""
    scan_id = await new_scan(inventory, 0, AddressSet())
    async with Recorder(inventory, scan_id) as recorder:
        start = time.perf_counter()
        recorder.add_responders(responders)
        finish = asyncio.create_task(recorder.finish("finished"))
        while not await inventory.pool.fetchval("SELECT true FROM finished_scans WHERE id = $1", scan_id):
            await asyncio.wait([finish], timeout=0.01)
        elapsed = time.perf_counter() - start
        await finish
    return elapsed


async def time_storing() -> None:
    now = datetime.now(UTC)
    addresses = (IPv4Address("127.0.0.0") + n * 2654435761 % (1 << 24) for n in range(STORED_ROWS))
    responders = [Responder(ip, 853, "initial", "initial", ("v1",), now) for ip in addresses]
    rows = [(0, 0, *responder) for responder in responders]
    times: dict[str, list[float]] = {"recorder": [], "responders": [], "unindexed": []}
    async with scratch_inventory() as inventory:
        await inventory.pool.execute("CREATE TABLE unindexed (LIKE responders)")
        for _ in range(ROUNDS):
            times["recorder"].append(await record(inventory, responders))
            for table in ("responders", "unindexed"):
                await inventory.pool.execute(f"TRUNCATE {table}")
                copy = partial(inventory.pool.copy_records_to_table, table, records=rows)
                times[table].append(await seconds(copy))
                await inventory.pool.execute(f"TRUNCATE {table}")
        covering = await seconds(partial(new_scan, inventory, 1, blocklist(1)))
    ours, same, unindexed = map(median, times.values())
    show(
        "storing responders",
        ">= 0.5 x COPY",
        f"{same / ours:.2f} x, {STORED_ROWS / ours:,.0f} rows/s",
        same / ours >= 0.5,
    )
    show("  against COPY without an index", "", f"{unindexed / ours:.2f} x")
    show(f"coverage, {BLOCKLIST_ENTRIES:,} exclusions", "", f"{covering:.2f} s")


async def history(inventory: Inventory, who: IPv4Address | str) -> None:
    assert len([row async for row in read_history(inventory, who)]) >= WEEKS


async def time_dataset(inventory: Inventory) -> None:
    """With an opt-out, since the records are then searched for it."""
    await inventory.pool.execute(
        "INSERT INTO optouts (first_ip, last_ip) VALUES ('127.0.0.0', '127.0.255.255')"
    )
    home = inventory.location.home
    start = time.perf_counter()
    command = subprocess.Popen(
        ["doqscan", "dataset", home / "data"], env=os.environ | {"DOQSCAN_HOME": str(home)}
    )
    peak = 0
    while command.poll() is None:
        # Not its resource usage, which starts from that of this large process.
        found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{command.pid}/status").read_text())
        peak = int(found[1]) * 1024 if found else peak
        await asyncio.sleep(0.05)
    assert command.returncode == 0
    show("dataset", "< 300 MB", f"{peak / 1e6:.0f} MB, {time.perf_counter() - start:.0f} s", peak < 300e6)


async def _export(inventory: Inventory) -> int:
    export = Export("csv")
    return export.write(await export.select(inventory), io.StringIO())


async def time_reading(inventory: Inventory) -> dict[str, float]:
    readers: dict[str, Callable[[], Awaitable[object]]] = {
        **{view: partial(inventory.pool.fetch, f"TABLE {view}") for view in VIEWS},
        "export": partial(_export, inventory),
        "targets": partial(pick_targets, inventory, Criteria(stable_weeks=4, count=20, per="continent")),
        "changes": partial(read_changes, inventory),
        "changes, since the first week": partial(read_changes, inventory, since=FIRST_WEEK),
        "history of an address": partial(history, inventory, IPv4Address("127.0.0.0")),
        "history of a small operator": partial(history, inventory, "small-17.test"),
    }
    return {name: median([await seconds(read) for _ in range(ROUNDS)]) for name, read in readers.items()}


async def fill_and_read(responders: int) -> dict[str, float]:
    async with scratch_inventory() as inventory:
        for week in range(WEEKS):
            await add_week(inventory, week, responders, whole=week >= WEEKS - WHOLE_WEEKS)
        await save_counts(inventory)
        times = await time_reading(inventory)
        if responders == RESPONDERS:
            await time_dataset(inventory)
        return times


async def measure() -> None:
    heading()
    await time_storing()
    tenfold = bool(os.environ.get("TENFOLD"))
    smaller = RESPONDERS if tenfold else RESPONDERS // 10
    small, large = await fill_and_read(smaller), await fill_and_read(10 * smaller)
    for name, elapsed in (small if tenfold else large).items():
        growth = large[name] / small[name]
        show(name, "< 2 s, grows <= 12 x", f"{elapsed:.3f} s, {growth:.1f} x", elapsed < 2 and growth <= 12)


def main() -> None:
    logging.disable(logging.WARNING)  # the blocklists leave weeks incomplete, and `export` would say so
    asyncio.run(measure())
