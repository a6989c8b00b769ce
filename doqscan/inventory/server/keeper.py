"""The detached process that starts the embedded Postgres, and stops it if its last user dies.

It runs as a script, and imports only the standard library so that it starts at once and stays small.
"""

import ctypes
import fcntl
import os
import pwd
import shutil
import signal
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

USER = "doqscan"
PORT = 5432
SOCKET = f".s.PGSQL.{PORT}"
SETTINGS = {
    "listen_addresses": "",
    "port": str(PORT),
    # Relative to the data folder, which is private, however long its path is.
    "unix_socket_directories": ".",
    # /dev/shm is tiny in containers, and keeps what a killed server left there.
    "dynamic_shared_memory_type": "mmap",
    "log_checkpoints": "off",
    "work_mem": "32MB",
}
STOP_SECONDS = 60

CLONE_NEWUSER = 0x10000000
CAP_DAC_OVERRIDE = 1
CAPABILITY_VERSION_3 = 0x20080522
PR_SET_SECUREBITS, SECBIT_NO_SETUID_FIXUP = 28, 4
PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE = 47, 2


class Server:
    """The files through which processes share one server.

    They are locks and not process ids, because the kernel releases a lock when its holder is killed.
    """

    def __init__(self, data: Path, folder: Path) -> None:
        self.data = data
        self.folder = folder
        self.control = folder / "control"  # held to start, join, leave or stop
        self.users = folder / "users"  # shared by every user
        self.alive = folder / "alive"  # inherited by every Postgres process
        self.pinned = folder / "pinned"  # exists between `db start` and `db stop`
        self.served = folder / "served"  # held by `db serve`, which then alone starts the server
        self.log = folder / "postgres.log"

    def process_id(self) -> int | None:
        """The server that accepts connections now, if any."""
        with suppress(OSError), socket.socket(socket.AF_UNIX) as client, _opened(self.data) as data:
            client.settimeout(5)
            client.connect(f"/proc/self/fd/{data}/{SOCKET}")
            peer = client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, struct.calcsize("3i"))
            return int(struct.unpack("3i", peer)[0])
        return None

    def stop_if_unused(self) -> bool:
        """Call with the control lock. Says whether the server is down."""
        if self.pinned.exists() or is_locked(self.users):
            return False
        if process := self.process_id():
            with suppress(ProcessLookupError):
                os.kill(process, signal.SIGINT)
            deadline = time.monotonic() + STOP_SECONDS
            while is_locked(self.alive) and time.monotonic() < deadline:
                time.sleep(0.005)
        return not is_locked(self.alive)


def lock(path: Path, mode: int) -> int:
    """Returns the descriptor that holds the lock."""
    descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o644)
    try:
        fcntl.flock(descriptor, mode)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


def unlock(descriptor: int) -> None:
    # Closing is not enough while a forked child has a copy.
    fcntl.flock(descriptor, fcntl.LOCK_UN)
    os.close(descriptor)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    descriptor = lock(path, fcntl.LOCK_EX)
    try:
        yield
    finally:
        unlock(descriptor)


def is_locked(path: Path) -> bool:
    try:
        unlock(lock(path, fcntl.LOCK_EX | fcntl.LOCK_NB))
    except BlockingIOError:
        return True
    return False


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_PATH)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def identity_for(data: Path, programs: Path) -> Callable[[], None] | None:
    """What a child must call before it runs Postgres, which refuses root and users without a name."""
    me, owner = os.geteuid(), data.stat()
    named = {user.pw_name: user for user in pwd.getpwall() if user.pw_uid}
    if me and _has_name(me):
        return None
    if not me and owner.st_uid:
        return partial(_become, owner.st_uid, owner.st_gid)
    nobody = named.get("nobody") or next(iter(named.values()))
    pose = partial(_pose_as, nobody.pw_uid, nobody.pw_gid)
    with suppress(OSError, subprocess.SubprocessError):
        # Run for real, since some systems grant the namespace and then deny its use.
        trial = ["/bin/sh", "-c", 'test -x "$0" && test -w "$1"', str(programs / "postgres"), str(data)]
        subprocess.run(trial, preexec_fn=pose, check=True)
        return pose
    if me:
        return None
    for path in [data, *data.rglob("*")]:
        os.chown(path, nobody.pw_uid, nobody.pw_gid, follow_symlinks=False)
    return partial(_become, nobody.pw_uid, nobody.pw_gid)


def _has_name(uid: int) -> bool:
    with suppress(KeyError):
        return bool(pwd.getpwuid(uid))
    return False


def _pose_as(uid: int, gid: int) -> None:
    """Takes another id inside a user namespace. Files keep their real owner."""
    real_uid, real_gid = os.geteuid(), os.getegid()
    if ctypes.CDLL(None).unshare(CLONE_NEWUSER):
        raise PermissionError("cannot create a user namespace")
    Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/uid_map").write_text(f"{uid} {real_uid} 1")
    Path("/proc/self/gid_map").write_text(f"{gid} {real_gid} 1")


def _become(uid: int, gid: int) -> None:
    """Gives up root, but keeps the right to pass through folders such as /root, where it has that right."""
    libc, word = ctypes.CDLL(None), ctypes.c_ulong
    libc.prctl(PR_SET_SECUREBITS, word(SECBIT_NO_SETUID_FIXUP), word(0), word(0), word(0))
    os.setgroups([])
    os.setgid(gid)
    os.setuid(uid)
    header = (ctypes.c_uint32 * 2)(CAPABILITY_VERSION_3, 0)
    libc.capset(header, (ctypes.c_uint32 * 6)(*[1 << CAP_DAC_OVERRIDE] * 3))
    libc.prctl(PR_CAP_AMBIENT, word(PR_CAP_AMBIENT_RAISE), word(CAP_DAC_OVERRIDE), word(0), word(0))


def _initialise(data: Path, programs: Path) -> None:
    # Built aside and renamed, so that nobody takes half an inventory for a whole one.
    draft = data.with_name(f"{data.name}.new")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(mode=0o700)
    options = [f"--username={USER}", "--auth-local=trust", "--auth-host=reject", "--no-instructions"]
    subprocess.run(
        [programs / "initdb", "--encoding=UTF8", "--locale=C", *options, draft],
        preexec_fn=identity_for(draft, programs),
        stdout=subprocess.DEVNULL,
        check=True,
    )
    draft.rename(data)


def _keep(server: Server, programs: Path, alive: int) -> None:
    if not (server.data / "PG_VERSION").exists():
        _initialise(server.data, programs)
    # The alive lock was free, so these are stale even if another process now has the id that they name.
    for name in ("postmaster.pid", f"{SOCKET}.lock"):
        (server.data / name).unlink(missing_ok=True)
    settings = [f"--{name}={value}" for name, value in SETTINGS.items()]
    postgres = subprocess.Popen(
        [programs / "postgres", "-D", server.data, *settings],
        preexec_fn=identity_for(server.data, programs),
        pass_fds=[alive],
    )
    os.close(alive)
    while postgres.poll() is None:
        time.sleep(0.25)
        try:
            with locked(server.control):
                if postgres.poll() is None:
                    server.stop_if_unused()
        except FileNotFoundError:  # the inventory was deleted
            postgres.send_signal(signal.SIGQUIT)


if __name__ == "__main__" and os.fork() == 0:
    try:
        _keep(Server(Path(sys.argv[1]), Path(sys.argv[2])), Path(sys.argv[3]), int(sys.argv[4]))
    except (OSError, subprocess.SubprocessError) as error:
        sys.exit(str(error))
