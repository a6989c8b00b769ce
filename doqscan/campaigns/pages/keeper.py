"""The process that starts the driver, and removes it, the browser and the profile when its parent goes.

The parent may be killed at any time, so it owns none of them: it only holds a socket open.
"""

import asyncio
import ctypes
import json
import os
import re
import select
import shutil
import signal
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from blocklists.errors import DoqscanError
from scanner.children import ChildProcess

PREFIX = "doqscan-browser-"
_PR_SET_CHILD_SUBREAPER = 36
_MAX_TEMP_PATH = 30  # Chromium puts a Unix socket three levels below, and its path has 107 bytes at most
_LISTENING = re.compile(rb"started successfully on port (\d+)")
_END_SECONDS = 20.0


class Keeper:
    """The parent's side."""

    def __init__(self) -> None:
        self._child = ChildProcess(_keep, "browser")
        self._child.channel.setblocking(False)

    async def start(self, driver: str) -> tuple[int, Path]:
        """The driver's port, and a folder for the profile."""
        loop, channel = asyncio.get_running_loop(), self._child.channel
        await loop.sock_sendall(channel, os.fsencode(driver))
        answer = json.loads(await loop.sock_recv(channel, 1 << 16) or b'{"error": "it ended at once"}')
        if "error" in answer:
            raise DoqscanError(f"{driver} did not start: {answer['error']}")
        return answer["port"], Path(answer["folder"])

    def end(self) -> None:
        """Blocks for a moment, so that a cancellation cannot cut it short."""
        self._child.channel.close()
        self._child.end(_END_SECONDS)


def _keep(parent: socket.socket) -> None:
    os.setsid()  # a signal to the parent's whole group must not take us along
    # Chromium's helpers leave their group and their parent. As orphans they come to us, and not to init.
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    if not (driver := parent.recv(1 << 16)):
        return
    folder = None
    try:
        with suppress(ConnectionError):
            try:
                short = len(tempfile.gettempdir()) <= _MAX_TEMP_PATH
                folder = tempfile.mkdtemp(prefix=PREFIX, dir=None if short else "/tmp")
                _serve(parent, driver, folder)
            except OSError as error:
                parent.sendall(json.dumps({"error": error.strerror}).encode())
    finally:
        _kill_descendants()
        if folder:
            shutil.rmtree(folder, ignore_errors=True)


def _serve(parent: socket.socket, driver: bytes, folder: str) -> None:
    # Whatever the browser writes lands in the folder, and it reads nothing of the user's own.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("XDG_")}
    environment |= {"HOME": folder, "TMPDIR": folder, "DBUS_SESSION_BUS_ADDRESS": "disabled:"}
    process = subprocess.Popen(
        [driver, "--port=0"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, cwd=folder, env=environment
    )
    assert process.stdout
    output = process.stdout.fileno()
    said: bytes | None = b""  # None once the parent has the port
    while parent.fileno() not in select.select([parent.fileno(), output], [], [])[0]:
        more = os.read(output, 1 << 16)
        if said is not None:
            said = (said + more)[-2000:]
            if found := _LISTENING.search(said.rpartition(b"\n")[0]):
                parent.sendall(json.dumps({"port": int(found[1]), "folder": folder}).encode())
                said = None
            elif not more:
                why = said.decode(errors="replace").strip().rpartition("\n")[2] or "it ended at once"
                parent.sendall(json.dumps({"error": why}).encode())
        if not more:
            return


def _kill_descendants() -> None:
    # Each child that dies hands us its own, until none is left.
    with suppress(ChildProcessError):
        while True:
            for child in _children():
                os.kill(child, signal.SIGKILL)
            os.wait()
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass


def _children() -> Iterator[int]:
    for status in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):
            if int(status.read_bytes().rpartition(b")")[2].split()[1]) == os.getpid():
                yield int(status.parent.name)
