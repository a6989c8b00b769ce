"""Stale controls leave a scan's verdicts, and the report tells what is left."""

from doqscan.inventory.writing.controls import void_stale_controls
from doqscan.inventory.writing.counts import save_counts
from doqscan.inventory.writing.recorder import Recorder
from doqscan.report.answers import answers
from doqscan.report.blocks import Share
from doqscan.report.snapshot import take_snapshot
from tests.inventories import opt_out, record, rows, scan
from verifier.audit.verdicts import audit_from
from verifier.record import Control, ControlResponse, plain


def audited(host, known=True, absent=True, ads=True, egress=None, operator=None, port=853):
    responses = [
        ControlResponse(control=Control.KNOWN, name="a.example", rcode="NOERROR", right=known),
        ControlResponse(control=Control.ABSENT, name="example", rcode="NOERROR", right=absent),
        ControlResponse(control=Control.FILTER, name="b.example", category="ads", rcode="NOERROR", right=ads),
        ControlResponse(control=Control.EGRESS, name="c.example", addresses=(egress,), right=True),
    ]
    certificate = {"sha256": f"{host if operator is None else operator:02x}" * 32}
    return record(host, port, audit=plain(audit_from(responses[: 3 + bool(egress)])), certificate=certificate)


async def verdicts(inventory, scan_id):
    sql = (
        "SELECT honest, filters, count(*) FROM sightings WHERE scan_id = $1 GROUP BY 1, 2 ORDER BY 3 DESC, 1"
    )
    return await rows(inventory, sql, scan_id)


async def test_a_stale_control_is_void_in_its_scan_alone_and_a_liar_stays_one(inventory, caplog):
    earlier = await scan(inventory, 0, [audited(1, known=False), audited(2), audited(3), 4])
    found = [audited(host, known=False, absent=host != 1, ads=host != 2) for host in range(1, 9)]
    stale = await scan(inventory, 1, [*found, 9, 10, 11])
    await save_counts(inventory)
    assert await rows(inventory, "SELECT honest, lying FROM features_weekly") == [(2, 1), (0, 8)]

    assert await void_stale_controls(inventory, earlier) == []
    for _ in range(2):
        assert await void_stale_controls(inventory, stale) == ["known a.example"]
    assert f"`known a.example` is void for scan {stale}: 8 of 8 resolvers fail it" in caplog.text
    assert await verdicts(inventory, stale) == [
        (True, [], 6),
        (None, None, 3),
        (False, [], 1),
        (True, ["ads"], 1),
    ]
    assert await rows(inventory, "SELECT honest, lying FROM features_weekly") == [(2, 1), (7, 1)]


async def test_one_operator_voids_nothing(inventory):
    scan_id = await scan(inventory, 0, [audited(host, known=False, operator=7) for host in range(1, 30)])
    assert await void_stale_controls(inventory, scan_id) == []
    assert await verdicts(inventory, scan_id) == [(False, [], 29)]


async def test_a_later_shard_can_bring_a_control_back(inventory):
    scan_id = await scan(inventory, 0, [audited(host, ads=False) for host in range(1, 7)], shards=2)
    assert await void_stale_controls(inventory, scan_id) == ["filter b.example"]
    assert await verdicts(inventory, scan_id) == [(True, None, 6)]
    async with Recorder(inventory, scan_id, 1) as recorder:
        recorder.add_records([audited(host) for host in range(7, 10)])
        await recorder.finish("finished")
    assert await void_stale_controls(inventory, scan_id) == []
    assert await verdicts(inventory, scan_id) == [(True, ["ads"], 6), (True, [], 3)]


async def test_the_report_counts_addresses_and_names_no_opted_out_network(inventory):
    await scan(inventory, 0, [audited(1, known=False), audited(20, egress="127.8.1.1")])
    await scan(
        inventory,
        1,
        [
            *(audited(1, ads=False, egress="127.8.1.1", port=port) for port in (784, 853)),
            *(audited(host, egress="127.8.1.2", operator=2) for host in (2, 3)),
            *(audited(host, egress="127.8.2.1") for host in (4, 5)),
            audited(6, egress="127.9.0.6"),
            audited(7, absent=False, egress="127.8.1.1"),
            audited(8, known=None, ads=None),
            9,
        ],
    )
    await opt_out(inventory, "127.8.2.200")
    async with take_snapshot(inventory) as snapshot:
        section = await answers(snapshot)
    habits, networks = (table.rows for table in section.blocks)
    assert habits == [[habit, 1, 7, Share(1 / 7)] for habit in ("Lies", "Filters", "Filters ads")]
    assert networks == [["127.8.1.0/24", 2, 3, 3, Share(3 / 6)], ["(opted out)", 2, 2, 2, Share(2 / 6)]]
    assert "5 of 6 resolvers (83%) reach name servers from the same 2 networks" in section.introduction


async def test_without_an_audit_the_report_has_no_such_section(inventory):
    await scan(inventory, 0, [1, 2])
    async with take_snapshot(inventory) as snapshot:
        assert await answers(snapshot) is None


async def test_odd_values_in_a_record_are_stored_and_read_as_null(inventory):
    audit = {"honest": "yes", "dnssec": 1, "filters": "ads", "egress": "127.0.0.256"}
    await scan(inventory, 0, [record(1, audit=audit, post_quantum=[])])
    sql = "SELECT honest, dnssec, filters, egress, post_quantum FROM verifications"
    assert await rows(inventory, sql) == [(None,) * 5]
