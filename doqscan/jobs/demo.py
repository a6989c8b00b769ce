"""The whole job against the lab, as the commands that a person would type."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from blocklists.errors import DoqscanError, InputError
from doqscan.inventory.server.embedded import EmbeddedServer
from doqscan.inventory.weeks import week_of
from doqscan.lab.hosts import GEO_FILE, NETWORK
from doqscan.location import Location

REPORT = "report.html"
_MARK = ".doqscan-demo"


def steps() -> Iterator[tuple[str, str]]:
    """Each step's title and command."""
    this_week = week_of(datetime.now(UTC))
    for week, title in enumerate(("Last week: scan, verify, audit and store", "This week: the same again")):
        day = this_week - timedelta(weeks=1 - week)
        run = f"doqscan run {NETWORK} --allow-reserved --audit -r 0 -c 1 --date {day}"
        yield title, f"lab --week {week} -- {run}"
    yield "Export this week's resolvers", "export --format csv -o resolvers.csv"
    yield "Some of them, as upstreams for a DNS client", "export --format dnsproxy --dox --trusted"
    yield "Adoption", "trends"
    yield "Pick targets", "targets --count 4 --seed 1 --save demo --format list"
    yield (
        "Measure them",
        "lab --week 1 -- doqscan measure --targets demo --allow-reserved --rounds 3 --max-lag 50",
    )
    yield "Write the report", f"report -o {REPORT}"


def run_demo(folder: Path, announce: Callable[[str, str], None]) -> None:
    """Leaves an inventory of its own in the folder, in place of an earlier demo's."""
    server = EmbeddedServer(Location(None, folder))
    _clear(folder, server)
    # None of the user's settings apply, least of all their inventory.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("DOQSCAN_")}
    environment |= {"DOQSCAN_HOME": str(folder), "DOQSCAN_GEO": str(GEO_FILE), "DOQSCAN_FORMAT": "table"}
    ours = [sys.executable, "-m", "doqscan"]
    server.join()  # so that it does not start and stop for each step
    try:
        for title, command in steps():
            announce(title, f"doqscan {command}")
            words = [
                part for word in shlex.split(command) for part in (ours if word == "doqscan" else [word])
            ]
            with subprocess.Popen([*ours, *words], cwd=folder, env=environment) as step:
                if step.wait():
                    raise DoqscanError(f"the demo stopped: `doqscan {command}` failed")
    finally:
        server.leave()


def _clear(folder: Path, server: EmbeddedServer) -> None:
    if folder.is_dir() and any(folder.iterdir()):
        if not (folder / _MARK).exists():
            raise InputError(f"{folder} holds other files; choose another place with --folder")
        if not server.stop():
            raise DoqscanError(f"another command is using the demo's inventory in {folder}")
        shutil.rmtree(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARK).touch()
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; choose another place with --folder") from None
