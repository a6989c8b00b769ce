"""--column reaches every list that may take it, and no blocklist."""

import json

import pytest

FLOWS = "src_ip,dst_ip\n127.20.0.1,127.10.0.1\n127.20.0.2,127.10.0.2\n"


@pytest.fixture(autouse=True)
def flows(tmp_path):
    (tmp_path / "flows.csv").write_text(FLOWS)


def test_targets_and_allowlists_take_it_and_blocklists_stay_whole(doqscan, tmp_path):
    (tmp_path / "block.csv").write_text("src_ip,dst_ip\n127.10.0.2,127.0.0.9\n")
    lists = "-i", "flows.csv", "-w", "flows.csv", "-b", "block.csv", "--allow-reserved", "-p", 853
    assert doqscan("scan", *lists, "--column", "dst_ip", "--list-targets").stdout == "127.10.0.1:853\n"
    assert "give --column NAME" in doqscan("scan", *lists, "--list-targets", status=2).stderr


def test_a_resumed_scan_remembers_the_column_of_its_allowlist(doqscan, sealed):
    scan = "127.10.0.0/24", "-w", "flows.csv", "--column", 2, "--allow-reserved", "-p", 9, "-c", 0
    doqscan("scan", *scan, "--checkpoint", "scan.json")
    plan = doqscan("scan", "--resume", "scan.json", "--dry-run", "--format", "jsonl").stdout
    assert json.loads(plan)["addresses"] == 2


def test_verify_takes_it(doqscan, sealed):
    quick = "--allow-reserved", "-p", 9, "--protocols", "doq", "--timeout", 0.2, "--format", "jsonl"
    records = doqscan("verify", "-i", "flows.csv", "--column", "src_ip", *quick).stdout.splitlines()
    assert sorted(json.loads(record)["ip"] for record in records) == ["127.20.0.1", "127.20.0.2"]


def test_imports_take_it(doqscan, database_url):
    doqscan("import", "flows.csv", "--column", "dst_ip", "--verified", "--date", "2026-01-05")
    assert doqscan("export", "--format", "list").stdout.split() == ["127.10.0.1", "127.10.0.2"]
    doqscan("optout", "import", "flows.csv", "--column", "src_ip")
    assert "127.10." not in (exported := doqscan("optout", "export").stdout) and "127.20.0.2" in exported
