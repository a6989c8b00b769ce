"""Real Postgres servers for tests: a fresh database in milliseconds, and Debian's own server."""

import asyncio
import itertools
import os
import shutil
import signal
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

import asyncpg
import pytest

from doqscan.inventory.database import open_inventory
from doqscan.inventory.server import keeper
from doqscan.inventory.server.programs import bundled
from doqscan.location import Location

_numbers = itertools.count()


def wait_for(coroutine):
    """Runs a coroutine to its end, whether or not this thread has a running loop."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, coroutine).result()


def query(url, sql, *arguments):
    """The rows of one statement, as dicts."""

    async def fetch():
        connection = await asyncpg.connect(url)
        try:
            return [dict(row) for row in await connection.fetch(sql, *arguments)]
        finally:
            await connection.close()

    return wait_for(fetch())


class Postgres:
    """A server in a temporary folder, on a Unix socket and, if given, on a test address too.

    As a context manager it is started, and then stopped and deleted. `url` names an empty database.
    """

    def __init__(self, programs, address=None, port=5432, password=None):
        self.programs, self.address, self.port, self.password = programs, address, port, password
        self.folder = Path(tempfile.mkdtemp(prefix="doqscan-pg-"))
        self._process = None
        self._template = None
        user = f"doqscan:{password}" if password else "doqscan"
        self.socket_url = f"postgresql://doqscan@/postgres?host={self.folder}&port={port}"
        host = f"[{address}]" if address and ":" in address else address
        self.url = f"postgresql://{user}@{host}:{port}/postgres" if address else self.socket_url

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop(signal.SIGQUIT)
        shutil.rmtree(self.folder)

    def start(self):
        identity = keeper.identity_for(self.folder, self.programs)
        if fresh := not (self.folder / "PG_VERSION").exists():
            initdb = [
                self.programs / "initdb",
                "-U",
                "doqscan",
                "-E",
                "UTF8",
                "--locale=C",
                "-N",
                self.folder,
            ]
            subprocess.run(initdb, preexec_fn=identity, cwd="/", check=True, capture_output=True)
            method = "scram-sha-256" if self.password else "trust"
            (self.folder / "pg_hba.conf").write_text(f"local all all trust\nhost all all all {method}\n")
        # A zone far from UTC, so that week arithmetic in local time fails a test.
        settings = ["--fsync=off", "--timezone=Pacific/Kiritimati", "--dynamic_shared_memory_type=mmap"]
        listen = ["-k", self.folder, "-h", self.address or "", "-p", str(self.port)]
        with (self.folder / "log").open("ab") as log:
            self._process = subprocess.Popen(
                [self.programs / "postgres", "-D", self.folder, *listen, *settings],
                preexec_fn=identity,
                cwd="/",
                stdout=log,
                stderr=log,
            )
        self._await_ready()
        if fresh and self.password:
            query(self.socket_url, f"ALTER ROLE doqscan PASSWORD '{self.password}'")

    def stop(self, how=signal.SIGINT):
        """SIGINT is an orderly stop, SIGQUIT a crash."""
        if self._process:
            os.kill(self._process.pid, how)
            self._process.wait(60)
            self._process = None

    def restart(self, pause=0.0):
        self.stop()
        time.sleep(pause)
        self.start()

    def new_database(self, migrated=True):
        """The URL of a new database, with the schema or bare."""
        if migrated and not self._template:
            self._template = self.new_database(migrated=False)
            wait_for(self._migrate(self._template))
        template = urlsplit(self._template).path[1:] if migrated else "template1"
        name = f"test_{next(_numbers)}"
        query(self.socket_url, f"CREATE DATABASE {name} TEMPLATE {template}")
        return urlsplit(self.url)._replace(path=f"/{name}").geturl()

    def drop_database(self, url):
        query(self.socket_url, f"DROP DATABASE {urlsplit(url).path[1:]} WITH (FORCE)")

    async def _migrate(self, url):
        async with open_inventory(Location(url, self.folder)):
            pass

    def _await_ready(self):
        deadline = time.monotonic() + 60
        while self._process.poll() is None and time.monotonic() < deadline:
            try:
                return query(self.socket_url, "SELECT 1")
            except (OSError, asyncpg.PostgresError):
                time.sleep(0.02)
        raise RuntimeError((self.folder / "log").read_text())


class BundledPostgres(Postgres):
    """The wheel's Postgres, as an external server."""

    def __init__(self, address=None, port=5432, password=None):
        super().__init__(bundled(), address, port, password)


class DebianPostgres(Postgres):
    """The newest PostgreSQL that Debian's packages installed. For tests marked interop."""

    def __init__(self, address=None, port=5432, password=None):
        installed = Path("/usr/lib/postgresql").glob("*/bin/postgres")
        newest = max(installed, key=lambda path: float(path.parts[-3]))
        super().__init__(newest.parent, address, port, password)


@pytest.fixture(scope="session")
def bundled_postgres():
    with BundledPostgres() as server:
        yield server


@pytest.fixture(scope="session")
def debian_postgres():
    with DebianPostgres() as server:
        yield server


@pytest.fixture(params=["bundled", pytest.param("debian", marks=pytest.mark.interop)])
def postgres(request):
    """A shared server: the bundled one, and under `make interop` Debian's. Do not stop it."""
    return request.getfixturevalue(f"{request.param}_postgres")


@pytest.fixture
def database_url(postgres, home, monkeypatch):
    """A fresh, migrated database, which is also this test's DOQSCAN_DB."""
    url = postgres.new_database()
    monkeypatch.setenv("DOQSCAN_DB", url)
    yield url
    postgres.drop_database(url)


@pytest.fixture
async def inventory(database_url, home):
    """That database, open."""
    async with open_inventory(Location(database_url, home)) as opened:
        yield opened
