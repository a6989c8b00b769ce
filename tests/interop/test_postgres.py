"""Debian's PostgreSQL as people run it: with TLS, a role with few rights, and PgBouncer."""

import json
import os
import socket
import subprocess
from contextlib import contextmanager

import pytest

from doqscan.inventory.server import keeper
from tests.commands import started, value
from tests.lab import Host, serving
from tests.postgres import DebianPostgres, query
from tests.waiting import eventually

pytestmark = [pytest.mark.interop, pytest.mark.usefixtures("sealed")]

PORT, POOLER_PORT = 25440, 25441


def certify(folder, name):
    key, certificate = folder / f"{name}.key", folder / f"{name}.crt"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost"
    files = ("-addext", "subjectAltName=DNS:localhost", "-keyout", key, "-out", certificate)
    subprocess.run([*request.split(), *files], check=True, capture_output=True)
    key.chmod(0o600)
    return certificate


@pytest.fixture(scope="module")
def server(sealed):
    with DebianPostgres("127.0.0.1", PORT, password="hunter2") as postgres:
        certify(postgres.folder, "server")
        query(postgres.socket_url, "ALTER SYSTEM SET ssl = on")
        postgres.restart()
        yield postgres


def by_name(url, options):
    return f"{url.replace('127.0.0.1', 'localhost')}?{options}"


def test_verified_tls_works_with_a_file_and_with_the_systems_roots(server, doqscan):
    url, roots = server.new_database(), server.folder / "server.crt"
    encrypted = "SELECT current_setting('ssl') AS ssl"
    managed = (
        f"sslmode=verify-full&sslrootcert={roots}&connect_timeout=5&keepalives_idle=30&channel_binding=prefer"
    )
    for options in (managed, "sslrootcert=system"):
        done = doqscan("sql", encrypted, "--db", by_name(url, options), env={"SSL_CERT_FILE": str(roots)})
        assert done.stdout == "ssl\non\n"
    subprocess.run(["psql", by_name(url, managed), "-c", "SELECT"], check=True, capture_output=True)


def test_a_certificate_that_fails_is_named_and_is_no_bad_usage(server, doqscan, tmp_path):
    url, roots = server.new_database(), server.folder / "server.crt"
    for wrong, cause in [
        (by_name(url, f"sslmode=verify-full&sslrootcert={certify(tmp_path, 'other')}"), "self-signed"),
        (f"{url}?sslmode=verify-full&sslrootcert={roots}", "mismatch"),
    ]:
        error = doqscan("trends", "--db", wrong, status=1).stderr
        assert "its certificate fails the check" in error and cause in error and "hunter2" not in error


def test_a_worker_outlasts_a_wrong_certificate(server, tmp_path):
    url, roots = server.new_database(), tmp_path / "roots.crt"
    roots.write_bytes(right := (server.folder / "server.crt").read_bytes())
    log, verified = tmp_path / "log", by_name(url, f"sslmode=verify-full&sslrootcert={roots}")
    with started("worker", "--db", verified, log=log) as worker:
        eventually(lambda: value(url, "SELECT count(*) FROM workers"), 60)
        roots.write_bytes(certify(tmp_path, "other").read_bytes())
        server.restart(pause=1)
        query(url, "DELETE FROM workers")
        eventually(lambda: "waiting to go on" in log.read_text())
        with pytest.raises(subprocess.TimeoutExpired):
            worker.wait(4)
        assert value(url, "SELECT count(*) FROM workers") == 0
        roots.write_bytes(right)
        eventually(lambda: value(url, "SELECT count(*) FROM workers") == 1)


def distributed_week(doqscan, url, tmp_path):
    scan = ("127.53.0.0/28", "--allow-reserved", "-c", "0.5", "--basic", "--shards", "2", "--format", "json")
    with (
        serving([Host("127.53.0.1"), Host("127.53.0.2")]),
        started("worker", "--db", url, log=tmp_path / "log"),
    ):
        return json.loads(doqscan("weekly", "--distribute", "--db", url, *scan).stdout)[0]


def test_the_least_rights_of_the_manual_are_enough(server, doqscan, tmp_path):
    admin = server.new_database(migrated=False)
    query(admin, "CREATE ROLE census LOGIN PASSWORD 'secret'")
    query(admin, "CREATE SCHEMA census AUTHORIZATION census")
    url = admin.replace("doqscan:hunter2", "census:secret")
    remedy = "CREATE SCHEMA queue AUTHORIZATION census"
    assert remedy in doqscan("worker", "--db", url, status=1).stderr
    query(admin, remedy)
    week = distributed_week(doqscan, url, tmp_path)
    assert (week["doq"], week["complete"]) == (2, True)
    doqscan("db", "backup", "all.zip", "--db", url)
    assert doqscan("sql", "SELECT count(*) FROM resolvers", "--db", url).stdout == "count\n2\n"


@contextmanager
def pgbouncer(server, mode):
    """Yields the URL of a new database behind it."""
    url, settings = server.new_database(migrated=False), server.folder / "pgbouncer.ini"
    (server.folder / "users").write_text('"doqscan" "hunter2"\n')
    settings.write_text(
        f"[databases]\n* = host=127.0.0.1 port={PORT}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
        f"listen_port = {POOLER_PORT}\nunix_socket_dir =\nauth_type = scram-sha-256\n"
        f"auth_file = {server.folder}/users\npool_mode = {mode}\ndefault_pool_size = 50\n"
    )
    identity = keeper.identity_for(server.folder, server.programs)  # it refuses root, as Postgres does

    def listens():
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", POOLER_PORT)) == 0

    with (
        open(os.devnull, "w") as silent,
        subprocess.Popen(["pgbouncer", settings], preexec_fn=identity, cwd="/", stderr=silent) as pooler,
    ):
        try:
            eventually(listens)
            yield url.replace(str(PORT), str(POOLER_PORT))
        finally:
            pooler.kill()


def test_a_week_goes_through_a_pooler_of_sessions(server, doqscan, tmp_path):
    with pgbouncer(server, "session") as url:
        week = distributed_week(doqscan, url, tmp_path)
    assert (week["doq"], week["complete"]) == (2, True)


@pytest.mark.parametrize("mode", ["transaction", "statement"])
def test_a_pooler_that_breaks_session_locks_is_refused(server, doqscan, mode):
    with pgbouncer(server, mode) as url:
        assert "set pool_mode = session" in doqscan("db", "migrate", "--db", url, status=2).stderr
