"""Starts, joins and leaves the Postgres server that lives in doqscan's home folder."""

import fcntl
import hashlib
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from doqscan.inventory.errors import InventoryError
from doqscan.inventory.server import keeper
from doqscan.inventory.server.programs import environment, programs
from doqscan.location import Location

MAX_SOCKET_PATH = 107
START_SECONDS = 300  # recovery after a crash replays the log first
MAX_LOG_BYTES = 1 << 20


class EmbeddedServer:
    """One user's hold on the server. It runs while anyone has joined it, or while it is pinned."""

    def __init__(self, location: Location) -> None:
        self._home = location.home.resolve()
        self._server = keeper.Server(location.embedded_dir.resolve(), self._home / "server")
        self._hold: int | None = None
        self._serving = False
        self._socket_folder = _short_name(self._server.data)
        self.url = (
            f"postgresql://{keeper.USER}@/postgres"
            f"?host={quote(os.fsencode(self._socket_folder))}&port={keeper.PORT}"
        )

    def join(self) -> None:
        """Returns once the server accepts connections. Call it again to revive a server that died."""
        deadline = time.monotonic() + START_SECONDS
        while True:
            with self._control():
                if self._hold is None:
                    self._hold = keeper.lock(self._server.users, fcntl.LOCK_SH)
                self._link_socket_folder()
                if self._serving or not keeper.is_locked(self._server.served) or self.is_running():
                    return self._await_ready(deadline)
            if time.monotonic() > deadline:
                raise InventoryError(
                    f"`db serve` has not started the embedded Postgres: {self._last_words()}"
                )
            time.sleep(0.05)

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Meanwhile nobody else starts the server. It would be in their unit, and die with it."""
        with self._control():
            if keeper.is_locked(self._server.served):
                raise InventoryError(f"another `db serve` is running in {self._home}")
            served = keeper.lock(self._server.served, fcntl.LOCK_EX)
        self._serving = True
        try:
            yield
        finally:
            self._serving = False
            keeper.unlock(served)
            self.leave()

    def leave(self) -> None:
        if self._hold is None:
            return
        hold, self._hold = self._hold, None
        keeper.unlock(hold)
        # Whatever stands in the way here, the keeper stops an unused server too.
        with suppress(OSError), keeper.locked(self._server.control):
            self._stop_if_unused()

    def pin(self) -> None:
        """Keeps the server up without users, until `stop`."""
        with self._control():
            self._server.pinned.touch()

    def stop(self) -> bool:
        """Lifts the pin. Says whether the server is down; if not, it stops when its last user leaves."""
        if not self._server.folder.exists():
            return True
        with self._control():
            self._server.pinned.unlink(missing_ok=True)
            return self._stop_if_unused()

    @contextmanager
    def _control(self) -> Iterator[None]:
        try:
            self._home.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._server.folder.mkdir(mode=0o700, exist_ok=True)
            with keeper.locked(self._server.control):
                yield
        except OSError as error:
            raise InventoryError(
                f"cannot use the embedded inventory in {self._home}: {error.strerror or error}; "
                "set DOQSCAN_HOME to a folder of your own, or DOQSCAN_DB to a Postgres server"
            ) from error

    def _stop_if_unused(self) -> bool:
        stopped = self._server.stop_if_unused()
        if stopped and self._socket_folder != self._server.data:
            with suppress(OSError):
                self._socket_folder.unlink()
        return stopped

    def _link_socket_folder(self) -> None:
        link, data = self._socket_folder, self._server.data
        if link == data:
            return
        with suppress(FileExistsError):
            link.symlink_to(data)
        if link.lstat().st_uid not in (os.geteuid(), self._home.stat().st_uid) or link.readlink() != data:
            raise InventoryError(f"{link} belongs to someone else; remove it, or shorten DOQSCAN_HOME")

    def _await_ready(self, deadline: float) -> None:
        launched = False
        while not self.is_running():
            if not keeper.is_locked(self._server.alive):
                if launched:
                    raise InventoryError(f"the embedded Postgres did not start: {self._last_words()}")
                self._launch()
                launched = True
            if time.monotonic() > deadline:
                raise InventoryError(f"the embedded Postgres is still not ready: {self._last_words()}")
            time.sleep(0.01)

    def is_running(self) -> bool:
        try:
            state = (self._server.data / "postmaster.pid").read_bytes().split()[-1:]
        except OSError:
            return False
        return state == [b"ready"] and self._server.process_id() is not None

    def _launch(self) -> None:
        server = self._server
        server.pinned.unlink(missing_ok=True)  # a pin ends with the server that it was set on
        if server.log.exists() and server.log.stat().st_size > MAX_LOG_BYTES:
            server.log.replace(server.log.with_suffix(".old"))
        alive = keeper.lock(server.alive, fcntl.LOCK_EX)
        arguments = map(str, (server.data, server.folder, programs(), alive))
        try:
            with server.log.open("ab") as log:
                subprocess.run(
                    [sys.executable, "-I", "-S", keeper.__file__, *arguments],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    pass_fds=[alive],
                    cwd="/",
                    env=environment(),
                    # Out of the terminal's reach: after Ctrl-C there are still results to store.
                    start_new_session=True,
                )
        finally:
            os.close(alive)

    def _last_words(self) -> str:
        lines = self._server.log.read_text(errors="replace").splitlines()[-3:]
        return f"{' / '.join(lines)} (see {self._server.log})"


def _short_name(data: Path) -> Path:
    """A name for the data folder that fits a socket address, and that clients do not read as a host list."""
    name = os.fsencode(data)
    if len(name) + 1 + len(keeper.SOCKET) <= MAX_SOCKET_PATH and name.isascii() and b"," not in name:
        return data
    return Path(f"/tmp/doqscan-{os.geteuid()}-{hashlib.sha256(name).hexdigest()[:16]}")
