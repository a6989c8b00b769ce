"""Seals this process off, starts the hosts beside it, and turns it into the user's command."""

import ctypes
import json
import logging
import os
import shutil
import signal
import socket
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from blocklists.errors import DoqscanError, InputError
from doqscan.files import replacing
from doqscan.lab.block import Block
from doqscan.lab.certificates import CA_FILE
from doqscan.lab.hosts import Host
from doqscan.lab.network import namespace
from doqscan.lab.network.link import Link
from doqscan.lab.process import Order, start
from doqscan.lab.proxies import PROXIES
from doqscan.lab.truth import truth
from scanner.quic import DOQ_PORTS

log = logging.getLogger(__name__)

SYS_PIDFD_OPEN = 434  # on every architecture; some builds of Python lack os.pidfd_open
# No two ports of a host are this close, so labs with different offsets never share a port.
PORT_OFFSETS = range(20_000, 20_064)
HANDOVER_SECONDS = 0.5


def launch(
    command: Sequence[str],
    hosts: Sequence[Host],
    link: Link,
    seed: int,
    truth_file: Path | None,
    blocks: Sequence[Block] = (),
    to_proxies: Link | None = None,
) -> NoReturn:
    """The command takes over this process, so its input, signals and exit status need no passing on."""
    environment = dict(
        os.environ, PATH=os.pathsep.join([*os.get_exec_path(), str(Path(sys.executable).parent)])
    )
    program = shutil.which(command[0], path=environment["PATH"])
    if program is None:
        raise InputError(f"{command[0]}: no such command")
    claim = None
    if not namespace.seal():
        if not link.is_perfect or to_proxies:
            raise DoqscanError("outages, delay and loss need user namespaces, which this system forbids")
        if blocks:
            raise DoqscanError("--block and --internet need user namespaces, which this system forbids")
        offset, claim = _claim_ports()
        hosts = [host.shifted(offset) for host in hosts]
        environment |= _announce_ports(offset)
    if not namespace.serves_fast_open():
        hosts = [replace(host, fast_open=False) for host in hosts]
    if truth_file:
        _write_truth(hosts, link, seed, truth_file)
    environment.setdefault("DOQSCAN_CA_FILE", str(CA_FILE))
    start(Order(hosts, _own_end(), link, seed, detach=True, claim=claim, blocks=blocks)).wait()
    if to_proxies:
        start(Order([], _own_end(), to_proxies, seed, detach=True, proxies=PROXIES)).wait()
    _become(program, command, environment)


def _write_truth(hosts: Sequence[Host], link: Link, seed: int, path: Path) -> None:
    with replacing(path) as stream:
        for host in hosts:
            for record in () if host.quirk else truth(host):
                record["lab"]["delay_ms"] = round(1000 * link.round_trip_to(host.ip, seed), 1)
                stream.write(f"{json.dumps(record)}\n")


def _claim_ports() -> tuple[int, int]:
    """An offset that no other lab on this machine uses, and a descriptor that holds it."""
    # Last week's lab may be just ending, and its successor should have the same ports.
    patience = time.monotonic() + HANDOVER_SECONDS
    claim = socket.socket(socket.AF_UNIX)
    for offset in PORT_OFFSETS:
        while True:
            try:
                claim.bind(f"\0doqscan-lab-{offset}")
                return offset, claim.detach()
            except OSError:
                if time.monotonic() > patience:
                    break
                time.sleep(0.02)
    raise DoqscanError(f"{len(PORT_OFFSETS)} labs are running already; end one")


def _announce_ports(offset: int) -> dict[str, str]:
    plain = Host("").shifted(offset)
    variables = {
        "DOQSCAN_PORTS": ",".join(str(port + offset) for port in DOQ_PORTS),
        "DOQSCAN_DO53_PORT": str(plain.do53_port),
        "DOQSCAN_DOT_PORT": str(plain.dot_port),
        "DOQSCAN_DOH_PORT": str(plain.doh_port),
    }
    log.warning(
        "this system forbids user namespaces, so the command is not sealed off from the network, "
        "and the lab uses high ports on plain loopback: %s",
        " ".join(f"{name}={value}" for name, value in variables.items()),
    )
    return variables


def _own_end() -> int:
    """A descriptor that becomes readable when this process ends, whatever it has become by then."""
    descriptor = int(ctypes.CDLL(None).syscall(SYS_PIDFD_OPEN, os.getpid(), 0))
    if descriptor < 0:
        raise DoqscanError("the lab needs pidfd_open, which came with Linux 5.3")
    return descriptor


def _become(program: str, command: Sequence[str], environment: dict[str, str]) -> NoReturn:
    # Python ignores these two, and a program inherits that.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    sys.stdout.flush()
    sys.stderr.flush()
    try:
        os.execve(program, list(command), environment)
    except OSError as error:
        raise InputError(f"{command[0]}: cannot run it: {error.strerror}") from None
