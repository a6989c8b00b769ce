"""10,000 endpoints, 80% of them silent on every protocol, with 1,024 file descriptors."""

import asyncio
import json
import multiprocessing
import os
import random
import re
import resource
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from ipaddress import IPv4Address
from itertools import islice
from pathlib import Path
from typing import Any

from benchmarks.table import heading, show
from blocklists.gate import Gate
from doqscan.lab.certificates import CA_FILE
from doqscan.lab.population import population
from doqscan.lab.process import serving
from doqscan.lab.truth import truth
from verifier.record import OTHER_PROTOCOLS, Endpoint
from verifier.settings import VerifySettings
from verifier.verify import verify

LIVE, SILENT = 2_000, 8_000
DESCRIPTORS = 1024
MAX_MEGABYTES = 300
TIMEOUT = 1.5
_DROP = (
    "table ip silence { chain input { type filter hook input priority 0; ip daddr 127.54.0.0/16 drop; }; }"
)
_TIMED_OUT = {"status": "failed", "failure": "timeout", "stage": "connect"}


def _verify_into(path: Path, endpoints: list[Endpoint]) -> tuple[float, int]:
    """Runs in a process of its own. Returns its peak memory in MB, and the descriptors left open."""

    async def run() -> None:
        settings = VerifySettings(timeout=TIMEOUT, ca_file=str(CA_FILE))
        with path.open("w") as file:
            async for record in verify(endpoints, settings, Gate(allow_reserved=True)):
                print(json.dumps(record.to_json()), file=file)

    resource.setrlimit(resource.RLIMIT_NOFILE, (DESCRIPTORS, DESCRIPTORS))
    before = len(os.listdir("/proc/self/fd"))
    asyncio.run(run())
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return peak / 1024, len(os.listdir("/proc/self/fd")) - before


def _agrees(expected: Any, found: Any) -> bool:
    if isinstance(expected, dict) and isinstance(found, dict):
        return all(_agrees(value, found[key]) for key, value in expected.items() if key != "lab")
    return bool(expected == found)


def main() -> None:
    hosts = population(LIVE)
    lines = list(islice((line for host in hosts for line in truth(host)), LIVE))
    expected = {Endpoint(IPv4Address(line["ip"]), line["port"]): line for line in lines}
    silence = _TIMED_OUT | {"protocols": dict.fromkeys(OTHER_PROTOCOLS, _TIMED_OUT)}
    expected |= {Endpoint(IPv4Address("127.54.0.1") + number, 853): silence for number in range(SILENT)}
    endpoints = random.Random(0).sample(list(expected), len(expected))
    subprocess.run(["nft", _DROP], check=True)
    spawn = multiprocessing.get_context("spawn")
    with serving(hosts), tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn) as child:
        start, path = time.monotonic(), Path(folder, "records.jsonl")
        megabytes, left_open = child.submit(_verify_into, path, endpoints).result()
        seconds = time.monotonic() - start
        records = list(map(json.loads, path.read_text().splitlines()))
    subprocess.run(["nft", "delete table ip silence"], check=True)
    wrong = [r for r in records if not _agrees(expected[Endpoint(IPv4Address(r["ip"]), r["port"])], r)]
    right = len(records) - len(wrong)
    for record in wrong[:3]:
        print("wrong:", json.dumps(record))
    print(f"{len(expected):,} endpoints in {seconds:.0f} s, with --timeout {TIMEOUT}")
    heading()
    for what, target, result, met in (
        ("records right", f"{len(expected):,}", f"{right:,}", right == len(records) == len(expected)),
        ("peak memory", f"< {MAX_MEGABYTES} MB", f"{megabytes:.0f} MB", megabytes < MAX_MEGABYTES),
        ("descriptors left open", "0", str(left_open), left_open == 0),
    ):
        show(what, target, result, met)
