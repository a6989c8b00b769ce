"""Lists and names against the real servers."""

import json

import pytest

from tests.interop.real_servers import HICKORY, KNOT, NAME, ZONE
from tests.names import name_server
from tests.wire import watching_loopback

pytestmark = pytest.mark.interop


def test_a_server_inside_a_start_and_end_row_sees_no_packet(doqscan, real_servers, tmp_path):
    (tmp_path / "countries.csv").write_text("127.0.1.6,127.0.1.9,ZZ\n127.20.0.0,127.20.0.255,ZZ\n")
    with watching_loopback() as wire:
        done = doqscan("run", "127.0.1.0/24", "--allow-reserved", "--query", ZONE, "-b", "countries.csv")
    assert wire.times_to(HICKORY) == [] and len(wire.times_to(KNOT)) >= 6
    assert done.stderr.count("blocklist countries.csv holds 260 addresses") == 1

    def printed(*command):
        return json.loads(doqscan(*command, "--format", "json").stdout)

    assert [(row["ip"], row["port"]) for row in printed("export")] == [(KNOT, 853)]
    # Caddy replies too, and is no resolver.
    assert [(week["responders"], week["doq"]) for week in printed("trends")] == [(2, 1)]
    assert [(scan["responders"], scan["resolvers"]) for scan in printed("status")["scans"]] == [(2, 1)]


def test_real_servers_are_verified_by_name(doqscan, real_servers):
    with name_server({NAME: [KNOT, HICKORY]}) as resolver:
        options = ("--resolver", resolver.at, "--ca-file", real_servers.cert, "--query", ZONE)
        done = doqscan("verify", NAME, *options, "--allow-reserved", "--format", "jsonl")
    records = [record for record in map(json.loads, done.stdout.splitlines()) if record["status"] != "failed"]
    assert sorted(
        (
            record["ip"],
            record["port"],
            record["status"],
            record["server_name"],
            record["certificate"]["valid_for_name"],
        )
        for record in records
    ) == [(KNOT, 853, "answered", NAME, True), (HICKORY, 8853, "answered", NAME, True)]
