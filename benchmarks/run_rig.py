"""Times doqscan's commands, each with an inventory of its own."""

import math
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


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


def timed(home: str, *arguments: str, stop_after: float = math.inf) -> tuple[float, float, str]:
    """Seconds, peak memory in MB, and the output."""
    with tempfile.TemporaryFile("w+") as output:
        start, peak = time.monotonic(), 0.0
        command = subprocess.Popen(
            ["doqscan", *arguments], stdout=output, env=os.environ | {"DOQSCAN_HOME": home}
        )
        while command.poll() is None:
            peak = max(peak, _megabytes(command.pid))
            if time.monotonic() > start + stop_after:
                command.terminate()
                command.wait()
            time.sleep(0.2)
        seconds = time.monotonic() - start
        if command.returncode and seconds < stop_after:
            raise SystemExit(f"doqscan {arguments[0]} ended with status {command.returncode}")
        output.seek(0)
        return seconds, peak, output.read()


@contextmanager
def new_home() -> Iterator[str]:
    """Its database is running, so that its start is not timed."""
    with tempfile.TemporaryDirectory() as folder:
        timed(home := f"{folder}/home", "db", "start")
        try:
            yield home
        finally:
            timed(home, "db", "stop")
