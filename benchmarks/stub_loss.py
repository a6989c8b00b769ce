"""The stub under loss: DoQ against DoT, to real servers behind a lossy link."""

import os
import select
import socket
import statistics
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

import dns.message

from benchmarks.stub_rig import IP, PORT, quic_go, stub
from benchmarks.table import heading, show
from doqscan.lab.hosts import Host
from doqscan.lab.network.link import Clock, Link
from doqscan.lab.network.relay import behind

IPS = [f"127.53.0.{number}" for number in range(1, 5)]
LINK = Link(0.100, 0.02)
RATE, SECONDS = 300, 20
_PATIENCE = 5

Server = Callable[[str], AbstractContextManager[object]]


@contextmanager
def _far_away(server: Server) -> Iterator[None]:
    """Runs the server at each address, in a child that has moved behind the link."""
    ours, theirs = socket.socketpair()
    if (child := os.fork()) == 0:
        try:
            ours.close()
            with behind(LINK, [Host(ip) for ip in IPS], 0, Clock()), ExitStack() as stack:
                for ip in IPS:
                    stack.enter_context(server(ip))
                theirs.send(b".")
                theirs.recv(1)
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(0)
    theirs.close()
    try:
        if not ours.recv(1):
            raise RuntimeError("the servers did not start")
        yield
    finally:
        ours.close()
        os.waitpid(child, 0)


def _new_sites() -> tuple[list[float], int]:
    """Asks at a steady rate, whatever comes back. Gives the times of the answers, and how many failed."""
    wires = [dns.message.make_query(f"www.site{n}.test", "A", id=n).to_wire() for n in range(RATE * SECONDS)]
    sent: list[float] = []
    times, heard, start = [], 0, time.monotonic()
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as asker:
        while heard < len(wires) and (now := time.monotonic()) < start + SECONDS + _PATIENCE:
            wait = start + len(sent) / RATE - now if len(sent) < len(wires) else 0.1
            if select.select([asker], [], [], max(wait, 0))[0]:
                response, heard = asker.recv(512), heard + 1
                if not response[3] & 0xF and response[7]:  # NOERROR, with an answer
                    times.append(1000 * (time.monotonic() - sent[int.from_bytes(response[:2])]))
            elif len(sent) < len(wires):
                sent.append(time.monotonic())
                asker.sendto(wires[len(sent) - 1], (IP, PORT))
    return times, len(wires) - len(times)


def _through(scheme: str, port: int) -> tuple[float, int]:
    with stub([f"{scheme}://{ip}:{port}" for ip in IPS]):
        times, failed = _new_sites()
    return statistics.median(times), failed


def main() -> None:
    heading()
    with _far_away(quic_go):
        over_dot, failed_over_dot = _through("tls", 853)
        for name, port in ("Knot DNS", 853), ("quic-go", 8853):
            median, failed = _through("quic", port)
            failed += failed_over_dot
            result = f"{median / over_dot:.2f} ({median:.0f} against {over_dot:.0f} ms), {failed} failed"
            met = median <= 1.2 * over_dot and not failed
            show(f"2% loss, DoQ to {name} against DoT", "1.2 times, none failed", result, met)
