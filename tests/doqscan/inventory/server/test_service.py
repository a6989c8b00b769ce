"""`db serve` owns the embedded server, whoever else uses it."""

import os
import signal
import socket
import subprocess

import pytest

from doqscan.inventory.server import keeper
from doqscan.inventory.server.embedded import EmbeddedServer
from doqscan.location import Location
from tests.postgres import query
from tests.waiting import eventually


@pytest.mark.long
def test_the_server_stays_the_services_own_after_a_crash(doqscan, home):
    files, user = keeper.Server(home / "postgres", home / "server"), EmbeddedServer(Location(None, home))
    # Like a unit's cgroup, niceness is handed down to all that a process starts.
    niceness = os.getpriority(os.PRIO_PROCESS, 0) + 1
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0doqscan-test-{os.getpid()}")
        manager.settimeout(120)
        environment = os.environ | {"NOTIFY_SOCKET": f"@doqscan-test-{os.getpid()}"}
        with subprocess.Popen(["nice", "-n", "1", "doqscan", "db", "serve"], env=environment) as service:
            try:
                assert manager.recv(100) == b"READY=1"
                first = files.process_id()
                assert "another `db serve`" in doqscan("db", "serve", status=1).stderr
                os.kill(first, signal.SIGQUIT)
                eventually(lambda: user.join() or files.process_id() not in (first, None))
                assert os.getpriority(os.PRIO_PROCESS, files.process_id()) == niceness
                user.leave()
                assert query(user.url, "SELECT 1 AS up") == [{"up": 1}]
            finally:
                service.terminate()
    assert (service.returncode, files.process_id()) == (130, None)
