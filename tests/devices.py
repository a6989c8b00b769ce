"""Lets one test at a time, on the whole machine, make tun and veth devices.

Machines have gone down while such tests ran side by side, for a cause that is not known. In the test run's
own view of the files, /dev/null covers /dev/net/tun, and only the holder of the lock gets the real one. So a
test that forgets the fixture `devices` fails, whichever of its processes would have made the device.
"""

import ctypes
import errno
import fcntl
import os
from contextlib import contextmanager

import pytest

from doqscan.lab.network.tun import TUN
from tests.waiting import eventually

# Every user and checkout sees this folder, whatever its TMPDIR, and nobody has to create it.
LOCK = os.path.dirname(TUN)
_CLONE_NEWNS, _MS_BIND, _MS_REC, _MS_SLAVE, _MNT_DETACH = 0x20000, 0x1000, 0x4000, 0x80000, 0x2
_libc = ctypes.CDLL(None, use_errno=True)


def may_make_devices():
    return not os.path.samefile(TUN, os.devnull)


def _mount(source, target, flags):
    return _libc.mount(source.encode(), target.encode(), None, ctypes.c_ulong(flags), None) == 0


@pytest.fixture(scope="session", autouse=True)
def _hidden_tun():
    """Covers /dev/net/tun, and gives a path to the real one. None where the system rules that out."""
    if not os.access(TUN, os.R_OK | os.W_OK) or _libc.unshare(_CLONE_NEWNS):
        return None
    real = f"/proc/self/fd/{os.open(TUN, os.O_PATH)}"
    # The first keeps our mounts from spreading to the rest of the machine.
    return real if _mount("none", "/", _MS_REC | _MS_SLAVE) and _mount(os.devnull, TUN, _MS_BIND) else None


@contextmanager
def _turn(real):
    if may_make_devices():  # the test's module has the turn
        yield
        return
    lock = os.open(LOCK, os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert _mount(real, TUN, _MS_BIND), os.strerror(ctypes.get_errno())
        try:
            yield
        finally:
            _cover_again()
    finally:
        os.close(lock)


def _cover_again():
    """A tun device keeps the mount busy, so this waits for a lab that has outlived its command."""
    try:
        eventually(lambda: _libc.umount2(TUN.encode(), 0) == 0 or ctypes.get_errno() != errno.EBUSY)
    except AssertionError:
        _libc.umount2(TUN.encode(), _MNT_DETACH)
        pytest.fail("the test left a tun device behind")


@pytest.fixture
def devices(real_tun):
    """For a test with delay, loss, an outage, a block or a veth pair."""
    with _turn(real_tun):
        yield


@pytest.fixture(scope="module")
def module_devices(real_tun):
    """The same, for a lab that several tests share."""
    with _turn(real_tun):
        yield
