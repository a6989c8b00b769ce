"""A URL that psql takes works, or is refused by its option's name."""

import socket

import pytest

from blocklists.errors import InputError
from doqscan.inventory.database import open_inventory
from doqscan.inventory.urls import read_url
from doqscan.location import Location
from doqscan.operations.doctor import check_database_tls
from tests.postgres import BundledPostgres


@pytest.mark.parametrize(
    ("url", "options"),
    [
        ("postgres://u:p%40@h:1/d", {"user": "u", "password": "p@", "host": "h", "port": "1", "dbname": "d"}),
        ("postgresql://h/d?port=5433&dbname=e", {"host": "h", "port": "5433", "dbname": "e"}),
        ("postgresql://a,[::1]:2/", {"host": "a,[::1]", "port": "5432,2"}),
        ("postgresql://%2Frun%2Fpg/d", {"host": "/run/pg", "dbname": "d"}),
        ("postgresql:///?host=::1&password=a+b", {"host": "[::1]", "password": "a+b"}),
        ("postgresql://h?hostaddr=127.0.0.2&ssl=true", {"host": "127.0.0.2", "sslmode": "require"}),
        ("postgresql://?channel_binding=prefer&gssencmode=disable&search_path=x", {"search_path": "x"}),
    ],
)
def test_a_url_is_read_as_libpq_reads_it(url, options):
    assert read_url(url).options == options


@pytest.mark.parametrize(
    "option",
    [
        "channel_binding=require",
        "gssencmode=require",
        "require_auth=scram-sha-256",
        "load_balance_hosts=random",
        "client_encoding=LATIN1",
        "sslmode=verify",
        "sslmode=verify-full",
        "sslrootcert=/no/such.pem",
        "sslrootcert=system&sslmode=require",
        "connect_timeout=soon",
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(option):
    with pytest.raises(InputError, match=f"URL's {option.partition('=')[0]}"):
        read_url(f"postgresql://db.test/doqscan?{option}")


async def test_libpqs_own_options_reach_the_socket_and_not_the_server(home):
    options = "connect_timeout=5&keepalives_idle=77&channel_binding=prefer&options=-c%20work_mem%3D7MB"
    with BundledPostgres("127.0.0.1", 25433) as server:
        async with open_inventory(Location(f"{server.url}?{options}", home), migrated=False) as inventory:
            for _ in range(2):  # the pool resets a connection between two uses
                settings = "SELECT current_setting('jit'), current_setting('work_mem')"
                assert tuple(await inventory.pool.fetchrow(settings)) == ("off", "7MB")
            connection = await inventory.connect()
            stream = connection._transport.get_extra_info("socket")
            assert stream.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE) == 77
            await connection.close()


@pytest.mark.parametrize(
    ("url", "warned"),
    [
        ("postgresql://db.test/x", True),
        ("postgresql://db.test/x?sslmode=require", True),
        ("postgresql://127.0.0.1,192.0.2.1/x", True),
        ("postgresql://db.test/x?sslrootcert=system", False),
        ("postgresql://localhost,[::1]/x", False),
        ("postgresql:///x?host=/run/postgresql", False),
    ],
)
def test_doctor_warns_of_a_remote_server_that_nobody_checks(url, warned, home):
    assert [check.status for check in check_database_tls(Location(url, home))] == ["warning"] * warned


def test_weekly_tells_prometheus_of_a_database_that_is_down_from_the_start(doqscan, tmp_path):
    down = ("--db", "postgresql://127.0.0.1:1/doqscan", "--metrics-file", "new/doqscan.prom")
    assert "cannot reach" in doqscan("weekly", "127.53.0.1", "--allow-reserved", *down, status=1).stderr
    assert (tmp_path / "new/doqscan.prom").read_text().splitlines()[-1] == "doqscan_inventory_up 0.0"
