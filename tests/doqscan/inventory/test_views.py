"""The counting rules, one at a time."""

from datetime import UTC, date, datetime, timedelta, timezone

import pytest

from blocklists.sets import AddressSet
from doqscan.inventory.reading.targets import Criteria, load_target_set, pick_targets, save_target_set
from doqscan.inventory.weeks import week_of
from doqscan.inventory.writing.counts import save_counts
from doqscan.inventory.writing.recorder import Recorder
from tests.inventories import (
    ADOPTION,
    address,
    new_scan,
    opt_out,
    record,
    responder,
    rows,
    scan,
    suspect,
    week,
)

FEATURES = "SELECT week, doq, resolves, resumption, zero_rtt, trusted, ddr FROM features_weekly"


async def last_churn(inventory):
    """appeared, stayed, gone, not_rescanned, complete"""
    sql = """SELECT appeared, stayed, gone, not_rescanned, complete
             FROM churn_weekly JOIN adoption_weekly USING (week) ORDER BY week DESC LIMIT 1"""
    saved = await rows(inventory, sql)
    await inventory.pool.execute("DELETE FROM counted_weeks")
    assert await rows(inventory, sql) == saved
    return saved[0]


async def test_every_view_is_described_and_works_on_an_empty_inventory(inventory):
    views = await rows(
        inventory,
        "SELECT relname, obj_description(oid) FROM pg_class"
        " WHERE relkind = 'v' AND relnamespace = 'public'::regnamespace",
    )
    assert {"resolvers", "adoption_weekly", "churn_weekly", "adoption_by_asn"} <= dict(views).keys()
    for name, comment in views:
        assert comment, name
        assert len(await rows(inventory, f"TABLE {name}")) == (name in ("opted_out", "latest_week"))


async def test_an_address_counts_once_across_ports_scans_and_vantage_points(inventory):
    await scan(inventory, 0, [1, record(1, 784, alpn="doq-i02"), record(3, status="failed")])
    await scan(inventory, 0, [1, record(2, supports=["dot"])], vantage="there")
    assert await rows(inventory, ADOPTION) == [(week(0), 3, 2, 1, 1, 2, 1, 1, 1, True)]
    assert await rows(inventory, "TABLE adoption_by_port") == [(week(0), 853, 2, 1), (week(0), 784, 1, 0.5)]
    assert await rows(inventory, "TABLE adoption_by_version") == [(week(0), "v1", 2, 1)]
    assert await rows(inventory, "SELECT alpn, resolvers FROM adoption_by_alpn") == [
        ("doq", 2),
        ("doq-i02", 1),
    ]
    assert await rows(inventory, "SELECT country, resolvers FROM adoption_by_country") == [(None, 2)]


async def test_what_was_not_probed_is_null(inventory):
    ours = {"dot": {"status": "failed", "failure": "local_error"}, "doh": None, "doh3": {}}
    await scan(inventory, 0, [record(1, supports=[], probed=["do53_udp"]), record(2, protocols=ours)])
    assert await rows(inventory, ADOPTION) == [(week(0), 2, 2, 0, *[None] * 5, True)]
    assert await rows(inventory, "SELECT do53_udp, dot, doh, doh3, dox FROM resolvers ORDER BY ip") == [
        (False, None, None, None, None),
        (None, None, None, None, None),
    ]


async def test_a_scan_that_finds_nothing_counts_zero(inventory):
    await scan(inventory, 0, [])
    assert await rows(inventory, ADOPTION) == [(week(0), *[0] * 8, True)]


async def test_a_handshake_is_verified_but_not_dox(inventory):
    await scan(inventory, 0, [record(1, status="handshake", failure="timeout")])
    assert await rows(inventory, "SELECT doq, dot, dox FROM adoption_weekly") == [(1, 1, 0)]


async def test_resolvers_shows_each_endpoint_as_last_seen_whatever_the_order_of_filing(inventory):
    await scan(inventory, 2, [record(1, status="answered", quic_version="v2")])
    await scan(inventory, 0, [1, 2])
    await scan(inventory, 3, [record(1, status="failed", failure="timeout")])
    sql = (
        "SELECT ip, status, quic_version, week_of(first_seen), week_of(last_seen) FROM resolvers ORDER BY ip"
    )
    assert await rows(inventory, sql) == [
        (address(1), "answered", "v2", week(0), week(2)),
        (address(2), "resolves", "v1", week(0), week(0)),
    ]


@pytest.mark.long
@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ({}, (1, 1, 1, 0, True)),
        ({"state": "interrupted"}, (1, 1, 0, 1, False)),
        ({"state": "failed"}, (1, 1, 0, 1, False)),
        ({"shards": 2}, (1, 1, 0, 1, False)),
        ({"covers": "127.9.0.0/24"}, (1, 1, 0, 1, False)),
        ({"less": [300]}, (1, 1, 0, 1, False)),
        ({"less": [299, 301]}, (1, 1, 1, 0, True)),
        ({"ports": [853]}, (1, 1, 1, 0, True)),
        ({"ports": [784]}, (1, 1, 0, 1, False)),
        ({"probes": ["zero"]}, (1, 1, 0, 1, False)),
        ({"probes": ["zero", "initial"]}, (1, 1, 1, 0, True)),
        ({"partial": True}, (1, 1, 1, 0, False)),
    ],
    ids=str,
)
async def test_gone_needs_a_finished_scan_of_the_address_port_and_probe(inventory, second, expected):
    await scan(inventory, 0, [1, 300], probes=["zero", "initial"], answer=["initial"])
    await scan(inventory, 1, [1, 2], **second)
    assert await last_churn(inventory) == expected


async def test_an_address_is_gone_only_when_all_its_ports_were_missed(inventory):
    await scan(inventory, 0, [1, record(1, 8853)])
    await scan(inventory, 1, [], ports=[853])
    assert await last_churn(inventory) == (0, 0, 0, 1, False)
    await scan(inventory, 1, [], ports=[8853])
    assert await last_churn(inventory) == (0, 0, 1, 0, True)


@pytest.mark.parametrize(("failure", "gone"), [("timeout", 1), ("local_error", 0), ("excluded", 0)])
async def test_our_own_trouble_does_not_make_a_resolver_gone(inventory, failure, gone):
    await scan(inventory, 0, [1])
    await scan(inventory, 1, [record(1, status="failed", failure=failure)])
    assert await last_churn(inventory) == (0, 0, gone, 1 - gone, bool(gone))


async def test_a_responder_without_a_record_is_not_gone(inventory):
    await scan(inventory, 0, [1])
    async with Recorder(inventory, await new_scan(inventory, 1)) as recorder:
        recorder.add_responders([responder(1, 784)])
        await recorder.finish("finished")
    assert await last_churn(inventory) == (0, 0, 0, 1, False)


@pytest.mark.parametrize(("verdict", "gone"), [([], 0), ([record(1, status="failed", failure="timeout")], 1)])
async def test_a_reply_without_a_verdict_outweighs_silence_in_another_scan(inventory, verdict, gone):
    await scan(inventory, 0, [1])
    await scan(inventory, 1, [record(1, status="failed", failure="local_error")])
    await scan(inventory, 1, verdict)
    assert await last_churn(inventory) == (0, 0, gone, 1 - gone, bool(gone))


@pytest.mark.parametrize(("tried", "gone"), [([], 0), ([record(1, 4443, "failed", failure="timeout")], 1)])
async def test_a_port_from_ddr_is_missed_only_if_it_was_tried_again(inventory, tried, gone):
    for number, records in enumerate([[record(1, 4443)], tried]):
        async with Recorder(inventory, await new_scan(inventory, number)) as recorder:
            recorder.add_records(records)
            await recorder.finish("finished")
    assert await last_churn(inventory) == (0, 0, gone, 1 - gone, bool(gone))


async def test_our_own_outage_is_no_trend_until_it_is_accepted(inventory):
    for number, hosts in enumerate([[1, 2, 3, 4], [1], [1, 2, 3]]):
        await scan(inventory, number, hosts)
    sql = """SELECT appeared, gone, not_rescanned, complete, previous_week
             FROM churn_weekly JOIN adoption_weekly USING (week) ORDER BY week OFFSET 1"""
    await suspect(inventory, 1)
    assert await rows(inventory, sql) == [(0, 0, 3, False, week(0)), (0, 1, 0, True, week(0))]
    assert (await pick_targets(inventory, Criteria(stable_weeks=2))).addresses == 3
    await save_counts(inventory)
    await inventory.queries.accept_week(inventory.pool, week=None)
    assert await rows(inventory, sql) == [(0, 3, 0, True, week(0)), (2, 0, 0, True, week(1))]
    assert (await pick_targets(inventory, Criteria(stable_weeks=2))).addresses == 1


async def test_a_narrower_scan_hides_nothing_that_the_week_knows(inventory):
    doh = {"protocols": record(1)["protocols"] | {"doh": {"status": "answered", "path": "/q"}}}
    await scan(inventory, 0, [record(1, zero_rtt=True, server_name="old.example.test") | doh])
    await scan(inventory, 0, [record(1, probed=[], alpn="dq")])
    assert await rows(inventory, "SELECT alpn, dox, zero_rtt FROM resolvers") == [("dq", True, True)]
    assert await rows(inventory, "SELECT doh_path, zero_rtt, server_name FROM resolver_details") == [
        ("/q", True, None)
    ]
    await save_target_set(inventory, "kept", await pick_targets(inventory, Criteria()), Criteria())
    await scan(inventory, 0, [record(1, supports=[])])
    [saved] = await load_target_set(inventory, "kept")
    assert (saved["alpn"], saved["dox"], saved["record"]["protocols"]["doh"]["path"]) == ("dq", True, "/q")


async def test_only_a_hosts_own_designations_count_as_ddr(inventory):
    def named(*names):
        return {"sha256": "aa", "names": names}

    def given(**more):
        return [{"priority": 1, "target": "DNS.example.test", "addresses": ["127.8.0.1"]} | more]

    cases = [
        ({"ddr": given(own=True) + given(own=False)}, True),
        ({"ddr": given(own=False), "certificate": named("dns.example.test")}, False),
        ({"ddr": []}, False),
        ({"ddr": None}, None),
        # Stored before records said whose they are:
        ({"ddr": given(addresses=["127.9.0.4"])}, True),
        ({"ddr": given(), "certificate": named("other.test", "dns.example.test")}, True),
        ({"ddr": given(), "protocols": {"doh": None, "dot": {"certificate": named("*.example.test")}}}, True),
        ({"ddr": given(), "certificate": named("*.test", "example.test", "*.dns.example.test")}, False),
        ({"ddr": given(), "certificate": None}, False),
    ]
    await scan(inventory, 0, [record(host, **more) for host, (more, _) in enumerate(cases)])
    expected = [(own,) for _, own in cases]
    assert await rows(inventory, "SELECT ddr FROM resolvers") == expected
    own = """SELECT designations @> '[{"own": true}]' FROM resolver_details ORDER BY ip"""
    assert await rows(inventory, own) == expected
    assert await rows(inventory, "SELECT ddr FROM features_weekly") == [(4,)]


async def test_endpoints_that_turn_us_away_are_counted_unless_verified_that_week(inventory):
    def refused(host, port=853, failure="tls_error"):
        return record(host, port, "failed", failure=failure)

    others = [refused(3, 443), refused(4, failure="no_common_alpn"), refused(5, failure="timeout")]
    await scan(inventory, 0, [refused(1), refused(1, 784), refused(2), *others])
    await scan(inventory, 0, [refused(1), 2])
    await scan(inventory, 1, [1])
    assert await rows(inventory, "TABLE turned_away_weekly") == [(week(0), 2, 1, 1), (week(1), 0, 0, 0)]


async def test_a_week_is_compared_with_the_last_one_that_was_scanned(inventory):
    await scan(inventory, 0, [1, 2])
    await scan(inventory, 4, [2, 3])
    assert await rows(inventory, "TABLE churn_weekly") == [
        (week(0), 2, 0, 0, 0, 0, None),
        (week(4), 1, 1, 1, 0, 0, week(0)),
    ]


async def test_filing_an_earlier_week_recounts_the_next(inventory):
    await scan(inventory, 0, [1])
    await scan(inventory, 2, [1])
    await scan(inventory, 1, [2])
    assert await last_churn(inventory) == (1, 0, 1, 0, True)


async def test_an_optout_is_no_loss_and_stays_none_after_its_removal(inventory):
    await scan(inventory, 0, [1, 2])
    await opt_out(inventory, 2)
    await scan(inventory, 1, [1], less=[2])
    await inventory.pool.execute("UPDATE optouts SET removed = now()")
    assert await last_churn(inventory) == (0, 1, 0, 1, True)
    assert await rows(inventory, "SELECT doq FROM adoption_weekly") == [(2,), (1,)]


async def test_an_optout_that_came_and_went_during_the_scan_is_no_loss(inventory):
    await scan(inventory, 0, [1])
    async with Recorder(inventory, await new_scan(inventory, 1)) as recorder:
        await opt_out(inventory, 1)
        await inventory.pool.execute("UPDATE optouts SET removed = now()")
        await recorder.finish("finished")
    assert await last_churn(inventory) == (0, 0, 0, 1, True)


async def test_optouts_from_before_or_after_a_scan_excuse_nothing(inventory):
    await scan(inventory, 0, [1, 2, 3])
    await opt_out(inventory, 1)
    await inventory.pool.execute("UPDATE optouts SET until = now()")
    await scan(inventory, 1, [], less=[2])
    await opt_out(inventory, 2)
    await opt_out(inventory, 3)
    assert await last_churn(inventory) == (0, 0, 2, 1, False)


async def test_what_a_shard_skipped_or_excluded_is_not_covered(inventory):
    await scan(inventory, 0, [1, 2, 3, 4])
    first = await scan(inventory, 1, [], shards=2, shard=0, less=[1])
    assert await new_scan(inventory, 1, shards=2, less=[2]) == first
    async with Recorder(inventory, first, 1) as recorder:
        recorder.uncover(AddressSet.of(address(3)))
        await recorder.finish("finished")
    assert await last_churn(inventory) == (0, 0, 1, 3, False)
    assert await rows(inventory, "SELECT ip FROM fates($1, $2) WHERE fate = 'gone'", week(1), week(0)) == [
        (address(4),)
    ]


async def test_coverage_is_exact_at_every_edge_of_a_long_blocklist(inventory):
    blocked = set(range(1, 600, 3))
    scan_id = await new_scan(inventory, less=blocked)
    hosts = [*map(address, range(-1, 602)), address("::7f09:0"), address("2001:db8::1")]
    covered = await rows(
        inventory, "SELECT ip FROM unnest($2::inet[]) ip WHERE scan_covers($1, ip, 853)", scan_id, hosts
    )
    assert covered == [(address(host),) for host in range(602) if host not in blocked]


@pytest.mark.parametrize(
    ("moment", "monday"),
    [
        (datetime(2026, 1, 11, 23, 59, 59, tzinfo=UTC), date(2026, 1, 5)),
        (datetime(2026, 1, 12, tzinfo=UTC), date(2026, 1, 12)),
        (datetime(2026, 1, 12, 1, tzinfo=timezone(timedelta(hours=2))), date(2026, 1, 5)),
        (date(2021, 1, 3), date(2020, 12, 28)),
    ],
)
async def test_weeks_are_iso_weeks_in_utc_in_any_time_zone(inventory, moment, monday):
    await scan(inventory, 0, [1], started=moment)
    assert week_of(moment) == monday
    async with inventory.pool.acquire() as connection:
        for zone in ("Pacific/Kiritimati", "America/Adak"):
            await connection.execute(f"SET timezone = '{zone}'")
            found = await connection.fetchrow("SELECT week, week_of(started) FROM scans, resolvers_in(week)")
            assert tuple(found) == (monday, monday)


async def test_probes_are_credited_with_the_resolvers_that_answered_them(inventory):
    probes = ["zero", "reserved", "initial"]
    await scan(inventory, 0, [1, 2, record(3, status="failed")], probes=probes, answer=["initial"])
    await scan(inventory, 0, [1, record(4, status="failed")], probes=probes, answer=["reserved"])
    assert await rows(inventory, "TABLE adoption_by_probe") == [
        (week(0), "initial", 3, 2, 1, 1),
        (week(0), "reserved", 2, 1, 0.5, 0),
        (week(0), "zero", 0, 0, 0, 0),
    ]


async def test_features_and_operators(inventory):
    shared = {"sha256": "aa", "names": ["dns.example.test"], "issuer": "CN=Us", "trusted": True}
    found = [
        record(1, certificate=shared, resumption=True, ddr=[{"priority": 1}]),
        record(1, 784, certificate=shared),
        record(2, certificate=shared, resumption=False, ddr=[]),
        record(3, status="answered", certificate={"sha256": "bb", "trusted": False}, ddr=None),
    ]
    await scan(inventory, 0, found)
    await opt_out(inventory, 2)
    assert await rows(inventory, FEATURES) == [(week(0), 3, 2, 1, None, 2, 1)]
    assert await rows(inventory, "SELECT certificate, names, addresses, ips FROM operators") == [
        ("aa", ["dns.example.test"], 2, [address(1)]),
        ("bb", None, 1, [address(3)]),
    ]


async def test_the_overview_sums_a_scans_shards(inventory):
    scan_id = await new_scan(inventory, covers="127.9.0.0/24", less=[1], shards=2)
    for shard, state in enumerate(["finished", "interrupted"]):
        async with Recorder(inventory, scan_id, shard) as recorder:
            recorder.checkpoint({}, {"sent": 5, "sender": "udp"})
            await recorder.finish(state)
    sql = "SELECT state, shards_finished, ports, addresses, endpoints, counters FROM scan_overview"
    assert await rows(inventory, sql) == [("interrupted", 1, [784, 853, 8853], 255, 765, {"sent": 10})]


async def test_audits_count_by_address_and_one_lie_outweighs_an_honest_record(inventory):
    def audited(host, port=853, post_quantum=False, **audit):
        return record(host, port, audit={"honest": True, "filters": []} | audit, post_quantum=post_quantum)

    await scan(inventory, 0, [1, 2])
    lied = audited(1, 784, honest=False)
    filtering = audited(2, dnssec=True, filters=["malware"], post_quantum=True)
    await scan(inventory, 1, [audited(1), lied, filtering, audited(3, honest=None), audited(4), 5])
    counts = "SELECT doq, audited, honest, lying, dnssec, filtering, post_quantum FROM features_weekly"
    assert await rows(inventory, counts) == [(2, *[None] * 6), (5, 4, 2, 1, 1, 1, 1)]
