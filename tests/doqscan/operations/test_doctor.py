"""`doqscan doctor`."""

import json

import pytest

from doqscan.operations.doctor import check_tracking
from scanner.network.conntrack import Table, read_table


def checks(done):
    return {check["check"]: check for check in json.loads(done.stdout)}


def test_a_fresh_machine_passes_and_gets_no_inventory(doqscan, home, sealed):
    found = checks(doqscan("doctor", "--format", "json"))
    assert [found[name]["status"] for name in ("privileges", "ipv4 route", "database")] == [
        "ok",
        "warning",
        "ok",
    ]
    assert not home.exists()


def test_an_unreachable_database_fails_without_showing_its_password(doqscan):
    done = doqscan(
        "doctor", "--db", "postgresql://scan:secret@127.0.0.1:1/none", "--format", "json", status=1
    )
    assert checks(done)["database"]["status"] == "failed"
    assert "secret" not in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("rate", "framed", "status"), [(1000, False, "ok"), (2000, False, "warning"), (2000, True, "ok")]
)
def test_a_rate_that_would_fill_connection_tracking_gets_the_rule(rate, framed, status):
    check = check_tracking(Table(size=65536, used=500, seconds=30), rate, (784, 853), framed)
    assert check.status == status
    assert ("udp dport { 784, 853 } notrack" in (check.remedy or "")) == (status == "warning")


def test_the_table_is_read_from_the_sysctls_if_they_exist(tmp_path):
    assert read_table(tmp_path) is None
    for name, value in (("max", 9), ("count", 2), ("udp_timeout", 30)):
        (tmp_path / f"nf_conntrack_{name}").write_text(f"{value}\n")
    assert read_table(tmp_path) == Table(size=9, used=2, seconds=30)
