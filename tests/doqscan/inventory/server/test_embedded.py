"""The embedded server: who starts and stops it, and what it survives."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from doqscan.inventory.database import open_inventory
from doqscan.inventory.server import keeper
from doqscan.inventory.server.embedded import EmbeddedServer
from doqscan.inventory.server.programs import programs
from doqscan.location import Location
from tests.waiting import eventually

USER = """
import asyncio, sys
from doqscan.inventory.database import open_inventory
from doqscan.location import Location

async def main():
    async with open_inventory(Location.from_environment()) as inventory:
        print("ready", flush=True)
        sys.stdin.readline()
        print(await inventory.pool.fetchval("SELECT pg_postmaster_start_time()"), flush=True)

asyncio.run(main())
"""


@contextmanager
def user(before=""):
    """A process that holds the inventory open until it reads a line."""
    command = [sys.executable, "-c", before + USER]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def files(home):
    return keeper.Server(home / "postgres", home / "server")


def is_up(home):
    return keeper.is_locked(files(home).alive)


@pytest.mark.long
def test_two_starters_share_one_server_which_stops_with_the_last(home):
    with user() as first, user() as second:
        assert first.stdout.readline() == second.stdout.readline() == "ready\n"
        started = first.communicate("\n")[0]
        assert is_up(home)
        assert second.communicate("\n")[0] == started != ""
    assert not is_up(home)


@pytest.mark.long
def test_it_stops_when_its_last_user_is_killed(home):
    with user() as only:
        assert only.stdout.readline() == "ready\n"
        only.kill()
    assert eventually(lambda: not is_up(home))


@pytest.mark.long
def test_ctrl_c_does_not_reach_it(home):
    with user("import signal; signal.signal(signal.SIGINT, lambda *_: None)") as only:
        assert only.stdout.readline() == "ready\n"
        server = files(home).process_id()
        os.killpg(only.pid, signal.SIGINT)
        time.sleep(0.3)
        assert files(home).process_id() == server is not None
        assert only.communicate("\n")[0]


@pytest.mark.long
async def test_an_open_inventory_revives_a_killed_server_with_its_data(home):
    async with open_inventory(Location(None, home)) as inventory:
        await inventory.pool.execute("CREATE TABLE kept AS SELECT 7 AS n")
        assert await inventory.pool.fetchval("SHOW listen_addresses") == ""
        os.kill(files(home).process_id(), signal.SIGKILL)
        assert await asyncio.to_thread(eventually, lambda: not is_up(home))
        # The id in the file that it left may be anyone's by now.
        stale = home / "postgres" / "postmaster.pid"
        stale.write_text("1\n" + stale.read_text().partition("\n")[2])
        await asyncio.sleep(0.1)
        assert await inventory.pool.fetchval("TABLE kept") == 7
    assert not is_up(home)
    assert (home / "postgres").stat().st_mode & 0o077 == 0


@pytest.mark.long
def test_a_server_from_another_namespace_can_be_used(home, sealed, doqscan):
    enter = "from doqscan.lab.network import namespace; namespace._become_root_of_own_network()"
    with user(enter) as inside:
        assert inside.stdout.readline() == "ready\n"
        assert doqscan("sql", "SELECT count(*) AS n FROM scans").stdout == "n\n0\n"
        assert inside.communicate("\n")[0]
    assert not is_up(home)


@pytest.mark.long
@pytest.mark.parametrize("name", ["with space & 'quote' %41", "ü,:" + "long/" * 40])
def test_db_start_keeps_it_up_for_psql_at_any_path(doqscan, tmp_path, name):
    env = {"DOQSCAN_HOME": str(tmp_path / name)}
    url = doqscan("db", "start", env=env).stdout.strip()
    try:
        doqscan("trends", env=env)
        assert doqscan("db", "url", env=env).stdout.strip() == url
        psql = [programs() / "psql", "-XAtc", "SELECT count(*) FROM resolvers", url]
        assert subprocess.check_output(psql) == b"0\n"
    finally:
        doqscan("db", "stop", env=env)
    assert not is_up(tmp_path / name)


@pytest.mark.long
async def test_db_stop_waits_for_other_users(home):
    async with open_inventory(Location(None, home)) as inventory:
        assert not EmbeddedServer(Location(None, home)).stop()
        assert await inventory.pool.fetchval("SELECT 1") == 1


def test_a_damaged_data_folder_gives_the_servers_reason(doqscan, home):
    (home / "postgres").mkdir(parents=True, mode=0o700)
    (home / "postgres" / "PG_VERSION").write_text("18\n")
    error = doqscan("trends", status=1).stderr
    assert "did not start" in error and "postgresql.conf" in error


def test_a_home_that_is_a_file_gives_one_message(doqscan, home):
    home.touch()
    assert "DOQSCAN_HOME" in doqscan("db", "migrate", status=1).stderr


@pytest.mark.long
@pytest.mark.parametrize(
    ("arguments", "output"),
    [
        (["export", "--format", "json"], "[]\n"),
        (["targets", "--format", "list"], ""),
        (["trends", "--by", "port"], "week,port,resolvers,share\n"),
        (["sql", "SELECT count(*) FROM resolvers"], "count\n0\n"),
    ],
)
def test_reading_creates_no_inventory_and_gives_a_hint(doqscan, home, arguments, output):
    done = doqscan(*arguments)
    assert done.stdout == output
    assert "doqscan run" in done.stderr
    assert not home.exists()


# A user namespace in which every id exists, and which may hold no other: what root has in a container.
CONTAINER = """
import ctypes, sys
assert ctypes.CDLL(None).unshare(0x10000000) == 0
print("waiting", flush=True)
sys.stdin.readline()
open("/proc/sys/user/max_user_namespaces", "w").write("0")
"""


@pytest.mark.interop  # needs real root
def test_root_without_user_namespaces_runs_it_as_nobody_below_a_private_folder(home, doqscan):
    home.mkdir(mode=0o700)
    with user(CONTAINER) as contained:
        assert contained.stdout.readline() == "waiting\n"
        for name in ("uid_map", "gid_map"):
            Path(f"/proc/{contained.pid}/{name}").write_text("0 0 65536")
        print(file=contained.stdin, flush=True)
        assert contained.stdout.readline() == "ready\n"
        status = Path(f"/proc/{files(home).process_id()}/status").read_text()
        assert contained.communicate("\n")[0]
    assert "Uid:\t65534\t65534" in status and "CapEff:\t0000000000000002" in status
    assert home.stat().st_mode & 0o077 == 0
    assert doqscan("sql", "SELECT 1 AS n").stdout == "n\n1\n"
