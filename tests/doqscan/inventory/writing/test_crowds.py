"""The inventory at a census's size: crowds of non-resolvers, their backlog, large weeks, many opt-outs."""

import random
from ipaddress import ip_address

from blocklists.sets import AddressSet
from doqscan.inventory.backup import back_up, restore
from doqscan.inventory.database import open_inventory
from doqscan.inventory.optouts import add_optouts, opted_out
from doqscan.inventory.reading.status import read_status
from doqscan.inventory.writing import counts
from doqscan.inventory.writing.batch import WHOLE_RECORDS
from doqscan.inventory.writing.recorder import Recorder
from doqscan.inventory.writing.removal import remove_scan
from doqscan.location import Location
from doqscan.operations.metrics import exposition
from tests.inventories import address, import_files, new_scan, record, responder, rows, scan

REFUSED = record(
    0, status="failed", probed=(), failure="no_common_alpn", stage="handshake", detail="none of ours"
)
SILENT = record(0, status="failed", probed=(), failure="timeout", stage="connect", retry=True)
WHY = "SELECT stage, failure, count(*), count(shared_record_id) FROM verifications GROUP BY 1, 2 ORDER BY 1"
RECORDS = "SELECT whole_record(verifications) FROM verifications ORDER BY ip"


async def settle(inventory, scan_id, *groups):
    async with Recorder(inventory, scan_id) as recorder:
        for template, hosts in groups:
            alike = list(map(responder, hosts))
            recorder.add_responders(alike)
            recorder.add_alike(template, alike)


async def test_shared_records_read_as_whole_ones_also_after_a_resume_and_a_restore(
    inventory, postgres, tmp_path
):
    groups = [(REFUSED, range(WHOLE_RECORDS)), (SILENT, range(600, 700)), (REFUSED, range(700, 800))]
    groups.append((SILENT, ["fd00::1"]))
    scan_id = await new_scan(inventory)
    for _ in range(2):
        await settle(inventory, scan_id, *groups)
    await back_up(inventory, tmp_path / "backup")
    copy = Location(postgres.new_database(migrated=False), tmp_path)
    await restore(copy, tmp_path / "backup")
    expected = [
        (template | {"ip": str(address(host)), "time": "2026-06-01T00:00:00Z"},)
        for template, hosts in groups
        for host in hosts
    ]
    async with open_inventory(copy) as restored:
        for each in (inventory, restored):
            assert await rows(each, RECORDS) == expected
            assert await rows(each, WHY) == [
                ("connect", "timeout", 101, 101),
                ("handshake", "no_common_alpn", 600, 100),
            ]
            assert await rows(each, "SELECT count(*) FROM shared_records") == [(2,)]
    await remove_scan(inventory, scan_id)
    assert await rows(inventory, "TABLE shared_records") == []


async def test_the_backlog_is_the_responders_without_a_verdict(inventory, tmp_path):
    await import_files(inventory, tmp_path, 0, [1], verified=False, port=853)
    await scan(inventory, 0, [1, record(2, status="failed", failure="excluded")])
    scan_id = await new_scan(inventory, 1)
    await settle(inventory, scan_id, (SILENT, range(600)))
    async with Recorder(inventory, scan_id) as recorder:
        recorder.add_responders([*map(responder, range(600, 610)), responder(0, port=784)])
        recorder.add_records([record(600), record(601, status="failed", failure="local_error")])
    status = await read_status(inventory)
    assert [each["backlog"] for each in status.scans] == [10, 0, None]
    assert "\ndoqscan_scan_backlog 10.0\n" in exposition(status)


async def test_a_small_scan_leaves_a_large_week_to_the_next_reader(inventory, monkeypatch):
    monkeypatch.setattr(counts, "CHEAP_RECOUNT", 10)
    weeks = "SELECT doq, saved FROM adoption_weekly JOIN scanned_weeks USING (week) ORDER BY week"
    await scan(inventory, 0, range(20))
    await scan(inventory, 1, [1], covers="127.9.0.0/30")
    assert await rows(inventory, weeks) == [(20, True), (1, False)]
    await counts.save_overdue_counts(inventory)
    assert await rows(inventory, weeks) == [(20, True), (1, True)]


async def test_the_optouts_come_back_as_the_set_that_went_in(inventory):
    assert await opted_out(inventory) == AddressSet()
    pick = random.Random(1).randrange
    starts = [
        ip_address(base) + pick(2000) for base in ("0.0.0.0", "255.255.0.0", "fd00::") for _ in range(100)
    ]
    ranges = [(first, first + pick(20)) for first in starts] + [(ip_address("255.255.255.255"),) * 2]
    await add_optouts(inventory, dict.fromkeys(ranges))
    await inventory.pool.execute(
        "INSERT INTO optouts (first_ip, last_ip) VALUES ('::ffff:127.9.0.1', '::ffff:127.9.0.2')"
    )
    assert await opted_out(inventory) == AddressSet.from_ranges(ranges) | AddressSet.of("127.9.0.1-127.9.0.2")
