"""What an earlier doqscan stored is counted by today's rules."""

from doqscan.inventory.database import open_inventory
from doqscan.inventory.migrations import migrate
from doqscan.inventory.writing import labels
from doqscan.location import Location
from tests.inventories import record, rows, scan, week

FIRST_RELEASE = 6
# Four resolvers, and a week later two. The fourth opted out years after both, but before they were imported.
STORED = """
INSERT INTO optouts (first_ip, last_ip, added) VALUES ('127.9.0.4', '127.9.0.4', '2025-01-01');
INSERT INTO address_sets (digest, addresses) VALUES ('all', 65536), ('fourth', 1);
INSERT INTO address_pieces VALUES
    (1, '127.9.0.0', '{[127.9.0.0,127.9.255.255]}'), (2, '127.9.0.4', '{[127.9.0.4,127.9.0.4]}');
INSERT INTO scans (kind, started, vantage, settings, probes, shards, partial, digest) VALUES
    ('scan', '2021-07-05', 'here', '{}', '{initial}', 1, false, 'a'),
    ('imported_resolvers', '2021-07-12', 'import', '{}', '{}', 1, false, 'b');
INSERT INTO shards (scan_id, shard, state) VALUES (1, 0, 'finished'), (2, 0, 'finished');
INSERT INTO coverage VALUES (1, 853, 1), (2, NULL, 1);
INSERT INTO coverage_gaps VALUES (2, 'optout', 2);
INSERT INTO responders VALUES (1, 0, '127.9.0.3', 853, 'initial', 'retry', '{}', now());
CREATE VIEW my_own AS SELECT ip, ddr FROM resolvers JOIN operators USING (certificate);
"""
SAVE_COUNTS = """
INSERT INTO counted_weeks SELECT week, stamp FROM scanned_weeks;
INSERT INTO saved_counts SELECT week, each.* FROM scanned_weeks, count_week(week, previous) AS each;
"""
COUNTS = "SELECT gone, opted_out, ddr FROM churn_weekly JOIN features_weekly USING (week) ORDER BY week"
SAVED = "SELECT saved FROM scanned_weeks"


async def test_saved_counts_of_the_first_release_are_counted_again(postgres, home):
    location = Location(postgres.new_database(migrated=False), home)
    relayed = [{"priority": 1, "target": "upstream.example", "addresses": ["127.8.0.1"]}]
    async with open_inventory(location, migrated=False) as old, old.pool.acquire() as connection:
        await migrate(connection, up_to=FIRST_RELEASE)
        await connection.execute(STORED)
        for scan_id, hosts in ((1, [1, 2, 3, 4]), (2, [1, 2])):
            found = [record(host, ddr=relayed) for host in hosts]
            await old.queries.add_verifications(connection, scan_id=scan_id, records=found)
        await connection.execute(SAVE_COUNTS)
        assert await rows(old, COUNTS) == [(0, 0, 4), (1, 1, 2)]

    async with open_inventory(location) as new:
        assert await rows(new, SAVED) == [(True,), (True,)]
        assert await rows(new, COUNTS) == [(0, 0, 0), (2, 0, 0)]
        assert await rows(new, "SELECT library, resolvers FROM adoption_by_library") == [(None, 4), (None, 2)]
        retried = "SELECT host(ip) FROM verifications WHERE record -> 'retry' = 'true'"
        assert await rows(new, retried) == [("127.9.0.3",)]
        assert await rows(new, "TABLE my_own") == []


async def test_a_later_signature_labels_stored_fingerprints(inventory, monkeypatch):
    signatures = {"order:1": "quinn"}
    monkeypatch.setattr(labels, "library_of", signatures.get)
    found = [record(host, quic_fingerprint=f"order:{min(host, 2)}") for host in (1, 2, 3)]
    await scan(inventory, 0, [*found, 4])
    await scan(inventory, 1, found[1:2])
    counts = "SELECT week, library, resolvers FROM adoption_by_library"
    assert await rows(inventory, counts) == [(week(0), None, 3), (week(0), "quinn", 1), (week(1), None, 1)]

    signatures["order:2"] = "msquic"
    async with open_inventory(inventory.location):
        assert await rows(inventory, SAVED) == [(True,), (True,)]
    assert await rows(inventory, counts) == [
        (week(0), "msquic", 2),
        (week(0), "quinn", 1),
        (week(0), None, 1),
        (week(1), "msquic", 1),
    ]
    assert await rows(inventory, "SELECT quic_library, quic_fingerprint FROM resolver_details") == [
        ("msquic", "order:2")
    ]
