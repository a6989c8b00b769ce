"""A veth pair whose frames go to a MAC address that nobody has, and the senders that are timed on it."""

import asyncio
import os
import random
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from ipaddress import IPv4Address
from pathlib import Path

import numpy as np

from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.lab.network.namespace import seal
from scanner.canaries import Canaries
from scanner.network.batches import Batcher
from scanner.network.ethernet import frame_template
from scanner.network.paths import Path as SendPath
from scanner.network.sockets import Outlet
from scanner.probes.kinds import PROBES
from scanner.processes.pacing import MAX_BATCH
from scanner.scan import Scan
from scanner.settings import ScanSettings

INTERFACE, SOURCE, NOBODY = "bench0", "127.255.0.1", "02:00:00:00:00:99"
TARGETS = "127.0.0.0/8"
MAX_SECONDS = 150  # every sender ends by itself
ROUNDS, TURN = 41, 0.15  # and the seconds that a sender is timed in each

Row = tuple[str, str, str, bool | None]  # what, target, result, met


@contextmanager
def veth() -> Iterator[None]:
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        raise SystemExit("this needs a sealed namespace: run `python -m benchmarks scanner`")
    # The far end has a namespace of its own, or a sender's listener would have to filter its own probes.
    with ThreadPoolExecutor(1) as far_side:
        if not far_side.submit(seal).result():
            raise SystemExit("cannot make a second network namespace")
        far = far_side.submit(threading.get_native_id).result()
        _ip(f"link add {INTERFACE} type veth peer name bench1 netns {far}")
        far_side.submit(_bring_up, "bench1").result()
        _ip(f"addr add {SOURCE}/32 dev {INTERFACE}")  # ZMap 2.1.1 needs one
        _bring_up(INTERFACE)
        time.sleep(1.2)  # for the carrier
        try:
            yield
        finally:
            _ip(f"link del {INTERFACE}")


def _ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


def _bring_up(interface: str) -> None:
    _ip(f"link set {interface} addrgenmode none")  # so that IPv6 sends nothing of its own
    _ip(f"link set {interface} up")


def frames_sent() -> int:
    lines = Path("/proc/self/net/dev").read_text().splitlines()
    return next(int(line.split()[10]) for line in lines if line.split(":")[0].strip() == INTERFACE)


def doqscan(*arguments: object) -> list[str]:
    return [str(Path(sys.executable).with_name("doqscan")), "scan", *map(str, arguments)]


def framed(*arguments: object, targets: str = TARGETS, source: str = SOURCE) -> list[str]:
    path = ("--sender", "packet", "--interface", INTERFACE, "--gateway-mac", NOBODY, "--source-ip", source)
    return doqscan(targets, "--allow-reserved", "-c", 0, "--max-runtime", MAX_SECONDS, *path, *arguments)


def zmap(program: str, folder: Path, probe: str | None) -> list[str] | None:
    """Sends this QUIC probe, or else SYNs. None if it is not installed."""
    (folder / "empty").touch()
    module = "tcp_synscan"
    if probe:
        (folder / probe).write_bytes(PROBES[probe].build(b"12345678", b"abcdefgh", b""))
        module = f"udp --probe-args=file:{folder / probe}"
    arguments = f"-C {folder}/empty -b {folder}/empty -i {INTERFACE} -G {NOBODY} -S {SOURCE} -M {module}"
    arguments += f" -p 853 -T 1 -r 0 -c 1 -t {MAX_SECONDS} -o /dev/null {TARGETS}"
    return [program, *arguments.split()] if shutil.which(program) else None


def masscan() -> list[str] | None:
    """None if it is not installed. It ends after one pass over the targets."""
    arguments = f"{TARGETS} -p853 --rate 100000000 --wait 0 -e {INTERFACE} --adapter-ip {SOURCE}"
    return ["masscan", *arguments.split(), "--router-mac", NOBODY] if shutil.which("masscan") else None


def bare_loop() -> list[str]:
    return [sys.executable, "-m", "benchmarks.scanner_rig"]


def with_canaries() -> list[str]:
    """Nobody replies here, so the `scan` command would never have any."""
    return [*bare_loop(), "canaries"]


@contextmanager
def sending(command: list[str]) -> Iterator["subprocess.Popen[bytes]"]:
    """Yields once the first frame has left."""
    before, deadline = frames_sent(), time.monotonic() + 30
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, process_group=0
    ) as process:
        try:
            while frames_sent() == before:
                if process.poll() is not None or time.monotonic() > deadline:
                    process.kill()
                    raise SystemExit(f"{command[0]} sent nothing: {process.communicate()[1].decode()}")
                time.sleep(0.001)
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    time.sleep(0.2)  # for its children to end


def _turn(process: "subprocess.Popen[bytes]") -> float:
    """Lets a stopped sender run for a moment. Returns its frames a second."""
    os.killpg(process.pid, signal.SIGCONT)
    time.sleep(0.03)
    start, before = time.monotonic(), frames_sent()
    time.sleep(TURN)
    speed = (frames_sent() - before) / (time.monotonic() - start)
    os.killpg(process.pid, signal.SIGSTOP)
    return speed


class Race:
    """Times each command that is installed. They take short turns, since a machine's speed drifts."""

    def __init__(self, commands: dict[str, list[str] | None]) -> None:
        runs = []
        with ExitStack() as stack:
            for name, command in commands.items():
                if command:
                    runs.append((name, stack.enter_context(sending(command))))
                    time.sleep(0.5)  # to settle
                    os.killpg(runs[-1][1].pid, signal.SIGSTOP)
                    time.sleep(0.05)
            # Each round has its own order, so that no sender always follows the same other.
            orders = (random.Random(number).sample(runs, len(runs)) for number in range(ROUNDS))
            self._rounds = [{name: _turn(process) for name, process in order} for order in orders]
        self.speed = {name: statistics.median(one[name] for one in self._rounds) for name, _ in runs}

    def compared(self, what: str, ours: str, peer: str, target: float) -> Row:
        if peer not in self.speed:
            return what, f"{target} times", "not measured", None
        ratio = statistics.median(one[ours] / one[peer] for one in self._rounds)
        speeds = f"{self.speed[ours] / 1e6:.2f} against {self.speed[peer] / 1e6:.2f} M a second"
        return what, f"{target} times", f"{ratio:.2f} ({speeds})", ratio >= target


def peak_megabytes(command: list[str]) -> float:
    """Of the largest of its processes, over the whole scan."""
    peak = 0
    with sending(command) as process:
        while process.poll() is None:
            for path in Path("/proc").glob("[0-9]*/status"):
                with suppress(OSError, KeyError):  # a process may end while it is being read
                    status = dict(line.split(":", 1) for line in path.read_text().splitlines())
                    if process.pid in (int(status["Pid"]), int(status["PPid"])):
                        peak = max(peak, int(status["VmHWM"].split()[0]))
            time.sleep(0.05)
    return peak * 1024 / 1e6


def _resend_one_batch() -> None:
    """The ceiling: the same system call, on whole frames that never change."""
    frame = bytearray(frame_template(NOBODY, NOBODY, IPv4Address(SOURCE)))
    frame[30:34] = IPv4Address("127.0.0.2").packed
    frames = np.tile(np.frombuffer(frame + bytes(1200), np.uint8), (MAX_BATCH, 1))
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as sender:
        sender.setsockopt(263, 20, 1)  # PACKET_QDISC_BYPASS
        sender.bind((INTERFACE, 0))
        batcher = Batcher(Outlet(SendPath(4, AddressSet(), template=bytes(frame)), 0, sender.fileno()), 1)
        batcher._parts["base"][:MAX_BATCH, 0] = frames.ctypes.data + np.arange(MAX_BATCH) * frames.shape[1]
        batcher._parts["length"] = frames.shape[1]
        deadline = time.monotonic() + MAX_SECONDS
        while time.monotonic() < deadline:
            batcher.send(0, MAX_BATCH)


async def _scan_with_canaries() -> None:
    settings = ScanSettings(
        AddressSet.of(TARGETS),
        probes=("initial",),
        rate=0,
        max_runtime=MAX_SECONDS,
        sender="packet",
        interface=INTERFACE,
        gateway_mac=NOBODY,
        source_ip=SOURCE,
    )
    canaries = Canaries((IPv4Address("127.0.1.0") + number, 853) for number in range(128))
    async for _ in Scan(settings, Gate(allow_reserved=True), canaries=canaries).updates():
        pass


if __name__ == "__main__":
    if sys.argv[1:] == ["canaries"]:
        asyncio.run(_scan_with_canaries())
    else:
        _resend_one_batch()
