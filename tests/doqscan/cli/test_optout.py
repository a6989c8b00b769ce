import json
from ipaddress import ip_address

import pytest

from blocklists.errors import DoqscanError
from doqscan.exclusions.settings import GateSettings
from doqscan.location import Location
from tests.postgres import BundledPostgres, query
from tests.waiting import eventually

ASKED, OTHER = ip_address("127.10.0.1"), ip_address("127.11.0.1")


@pytest.fixture
def rows(doqscan):
    return lambda *arguments: json.loads(doqscan("optout", *arguments, "--format", "json").stdout)


def test_every_change_is_logged_and_a_removal_keeps_the_history(doqscan, rows, database_url):
    doqscan("optout", "add", "127.10.0.77/24", "--note", "it's; --", "--contact", "noc@example.test")
    doqscan("optout", "add", "127.10.0.0/24", "--until", "2999-01-05")
    [entry] = rows("list")
    assert (entry["range"], entry["note"], entry["contact"]) == (
        "127.10.0.0/24",
        "it's; --",
        "noc@example.test",
    )
    assert entry["until"] == "2999-01-06T00:00:00Z"

    assert "remove a whole entry: 127.10.0.0/24" in doqscan("optout", "remove", ASKED, status=2).stderr
    doqscan("optout", "remove", "127.10.0.0-127.10.0.255", "--note", "withdrawn")
    assert rows("list") == []
    assert [entry["state"] for entry in rows("list", "--all")] == ["removed"]
    assert [(row["action"], row["note"]) for row in rows("list", "--log")] == [
        ("add", "it's; --"),
        ("change", "it's; --"),
        ("remove", "withdrawn"),
    ]


def test_an_expired_optout_ends_and_can_be_entered_again(doqscan, rows, database_url):
    assert "in the past" in doqscan("optout", "add", ASKED, "--until", "2020-01-01", status=2).stderr
    query(database_url, "INSERT INTO optouts (first_ip, last_ip, until) VALUES ($1, $1, now())", ASKED)
    assert not rows("check", ASKED, "--allow-reserved")[0]["excluded"]
    doqscan("optout", "add", ASKED)
    assert [entry["state"] for entry in rows("list", "--all")] == ["expired", "active"]


def test_an_import_is_whole_or_nothing_and_its_export_is_bare(doqscan, rows, database_url, tmp_path):
    good = "127.10.0.5-127.10.0.8  # asked by mail\n2001:db8::/32 Example\n127.10.0.8\n127.10.0.8\n"
    (tmp_path / "list").write_text(good + "127.010.0.1\n")
    assert "list:5" in doqscan("optout", "import", "list", status=2).stderr
    assert rows("list") == []

    (tmp_path / "list").write_text(good)
    assert "3 added" in doqscan("optout", "import", "list", "--contact", "noc@example.test").stderr
    assert "0 added, 3 already" in doqscan("optout", "import", "list", "--until", "2999-01-01").stderr
    assert [(row["note"], row["until"]) for row in rows("list")] == [
        ("asked by mail", None),
        (None, None),
        ("Example", None),
    ]
    exported = doqscan("optout", "export")
    assert exported.stdout == "127.10.0.5/32\n127.10.0.6/31\n127.10.0.8/32\n# 2001:db8::/32\n"
    assert "--ipv6" in exported.stderr
    assert doqscan("optout", "export", "--ipv6").stdout.endswith("\n2001:db8::/32\n")


def test_check_names_every_entry_that_excludes(doqscan, rows, database_url, tmp_path):
    (tmp_path / "shared").write_text("127.9.0.1\n127.10.0.0/16 # theirs\n")
    doqscan("optout", "add", "127.10.0.0/24", env={"DOQSCAN_CONTACT": "https://us.example.test/"})
    assert rows("list")[0]["contact"] is None, "our own contact URL is not the requester's"
    assert [(row["by"], row["range"]) for row in rows("check", f"::ffff:{ASKED}", "-b", "shared")] == [
        ("opt-out 1", "127.10.0.0/24"),
        ("shared:2", "127.10.0.0/16"),
        ("reserved", "127.0.0.0/8"),
    ]


@pytest.mark.long
def test_a_gate_creates_no_inventory_but_notices_one_that_appears(doqscan, home):
    with GateSettings(allow_reserved=True).build(Location(None, home)) as gate:
        assert gate.allows(ASKED) and not home.exists()
        doqscan("optout", "add", ASKED)
        eventually(lambda: gate.allows(OTHER) and not gate.allows(ASKED))
        doqscan("optout", "remove", ASKED)
        eventually(lambda: gate.allows(ASKED))


@pytest.mark.long
def test_a_gate_is_closed_while_the_register_is_away(home):
    with BundledPostgres() as server:
        location = Location(server.new_database(), home)
        with GateSettings(allow_reserved=True).build(location) as gate:
            server.stop()
            eventually(lambda: gate.current() is None)
            with pytest.raises(DoqscanError, match="cannot reach"), GateSettings().build(location):
                pass
            server.start()
            eventually(lambda: gate.allows(OTHER))


def test_a_gate_does_not_open_on_a_newer_schema(database_url, home):
    query(database_url, "INSERT INTO schema_migrations VALUES (9999, 'future')")
    with pytest.raises(DoqscanError, match="newer"), GateSettings().build(Location(database_url, home)):
        pass
