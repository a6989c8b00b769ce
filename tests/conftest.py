"""Seals the test run off from the network and from the user's own inventory."""

import logging
import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from hypothesis import settings

from doqscan.lab.network.namespace import seal
from tests.forking import run_forked

# In the user namespace everyone is root, and pytest names its temporary folder after the user.
os.environ["LOGNAME"] = f"uid{os.geteuid()}"
SEALED = seal()

# A shell starts background jobs with Ctrl-C ignored, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The tests start thousands of commands, and each would compile the sources anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

PACKAGES = ("blocklists", "scanner", "verifier", "doqscan")
NO_NAMESPACE = "this system forbids the user namespace that they need for a network of their own"
NO_TUN = "delay and loss need /dev/net/tun, which this user may not open or mount"
REMEDIES = {
    NO_NAMESPACE: "To run them, use sudo, or allow user namespaces until the next boot:\n"
    "  Ubuntu 24.04 and later: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0\n"
    "  Debian: sudo sysctl kernel.unprivileged_userns_clone=1\n"
    "  elsewhere: sudo sysctl user.max_user_namespaces=10000",
    NO_TUN: "To run them: sudo modprobe tun && sudo chmod 666 /dev/net/tun",
}

pytest_plugins = ["tests.devices", "tests.postgres"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """This test's DOQSCAN_HOME. No other DOQSCAN_* setting is left in the environment."""
    for name in [name for name in os.environ if name.startswith("DOQSCAN_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("DOQSCAN_HOME", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture(autouse=True)
def _own_log_level():
    """A command that a test parses in this process sets the level, which would reach later tests."""
    levels = {each: each.level for each in map(logging.getLogger, (None, *PACKAGES))}
    yield
    for logger, level in levels.items():
        logger.setLevel(level)


@pytest.fixture(scope="session")
def sealed():
    """For tests that bind low ports or make interfaces."""
    if not SEALED:
        pytest.skip(NO_NAMESPACE)


@pytest.fixture(scope="session")
def real_tun(sealed, _hidden_tun):
    return _hidden_tun or pytest.skip(NO_TUN)


@pytest.fixture
def doqscan(tmp_path):
    """Runs the command as a user would, and checks its exit status and that it printed no traceback.

    `fresh` starts a new interpreter, for a test of what differs between two of them.
    """

    def run(*arguments, status=0, input="", env=None, timeout=120, fresh=False):
        start = partial(subprocess.run, capture_output=True, text=True) if fresh else run_forked
        command = ["doqscan", *map(str, arguments)]
        done = start(command, input=input, env=os.environ | (env or {}), cwd=tmp_path, timeout=timeout)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"CI skips no test: {report.longrepr}"
    return report


# The slowest files start first, so that no worker is left alone with one at the end.
SLOW_FILES = (
    "test_accuracy",
    "test_weekly",
    "test_workers",
    "test_run",
    "test_lab_weeks",
    "test_scan_command",
    "test_tutorial",
)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if not {"devices", "module_devices"}.isdisjoint(item.fixturenames):
            item.add_marker("long")
    items.sort(key=lambda item: item.path.stem not in SLOW_FILES)


def pytest_unconfigure(config):
    """Ends by saying how many tests this system ruled out, and how to enable them."""
    if not (terminal := config.pluginmanager.get_plugin("terminalreporter")):
        return
    reasons = [report.longrepr[2] for report in terminal.stats.get("skipped", ())]
    for reason, remedy in REMEDIES.items():
        if count := sum(reason in each for each in reasons):
            terminal.section(f"{count} tests were skipped: {reason}", yellow=True)
            terminal.line(remedy)


def pytest_xdist_auto_num_workers():
    """Tests spend half their time waiting. Workers that cannot seal themselves off would share ports."""
    return min(2 * len(os.sched_getaffinity(0)) + 1, 8) if SEALED else 0
