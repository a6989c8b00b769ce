"""The views over samples, on made-up ones whose medians are known."""

import re
from pathlib import Path

from doqscan.campaigns.queries.sample import COLUMNS
from tests.doqscan.campaigns.queries.rig import sample, store
from tests.inventories import address, rows

ROOT = Path(__file__).parents[4]


async def locate(inventory, number, host, continent):
    insert = "INSERT INTO locations (week, ip, continent) VALUES (week_of(now()) + 7 * $1::int, $2, $3)"
    await inventory.pool.execute(insert, number, address(host), continent)


async def test_only_undisturbed_noerror_answers_are_timed_and_the_rest_is_counted(inventory):
    spoiled = [sample(), sample(total=900, rcode="SERVFAIL"), sample(total=900, disturbed=True)]
    await store(inventory, [*(sample(total=ms) for ms in range(101)), *spoiled])
    counts = "samples, failed, other_rcode, disturbed, timed"
    times = "handshake_ms, resolve_ms, total_ms" + "".join(f", total_p{n}_ms" for n in (25, 75, 90, 95, 99))
    for key in ("protocol", "vantage", "continent", "rtt_band"):
        found = await rows(inventory, f"SELECT {counts}, {times} FROM latency_by_{key}")
        assert found == [(104, 1, 1, 1, 101, 25, 25, 50, 25, 75, 90, 95, 99)]
    assert await rows(inventory, "SELECT samples, bytes FROM sizes_by_protocol") == [(102, 100)]


async def test_the_views_count_the_samples_that_paid_for_a_retry(inventory):
    await store(inventory, [sample(total=30, retry=True), sample(retry=True), sample(total=20)])
    for key in ("protocol", "vantage", "continent", "rtt_band"):
        assert await rows(inventory, f"SELECT samples, retry FROM latency_by_{key}") == [(3, 2)]
    assert await rows(inventory, "SELECT retry, total_ms FROM timed_samples ORDER BY 1") == [
        (False, 20),
        (True, 30),
    ]


async def test_methods_and_vantage_points_stay_apart(inventory):
    await store(
        inventory, [sample(total=10), sample(total=30, vantage="far"), sample(total=70, method="cold")]
    )
    assert await rows(inventory, "SELECT method, total_ms FROM latency_by_protocol ORDER BY 2") == [
        ("resumed", 20),
        ("cold", 70),
    ]
    found = await rows(inventory, "SELECT vantage, total_ms FROM latency_by_vantage ORDER BY 2")
    assert found == [("here", 10), ("far", 30), ("here", 70)]


async def test_all_protocols_of_a_resolver_fall_in_the_band_of_its_round_trip(inventory):
    samples = [sample(9, "do53_udp", 12), sample(10)]
    for host, rtt in enumerate([9.999, 10, 24.9, 25, 50, 50.001]):
        samples += [
            sample(host, total=1, rtt_ms=rtt),
            sample(host, total=1, rtt_ms=500),
            sample(host, "do53_udp", 1),
        ]
    await store(inventory, samples)
    bands = (
        "SELECT rtt_band, samples FROM latency_by_rtt_band WHERE protocol = 'do53_udp' OR rtt_band IS NULL"
    )
    assert dict(await rows(inventory, bands)) == {
        "under 10 ms": 1,
        "10 to 25 ms": 3,
        "25 to 50 ms": 2,
        "over 50 ms": 1,
        None: 1,
    }


async def test_a_resolver_counts_once_on_the_continent_of_the_nearest_week(inventory):
    await store(inventory, [sample(1, total=10), sample(2, total=20), sample(3, total=30)])
    for number, host, continent in [(-9, 1, "AS"), (-1, 1, "EU"), (0, 1, None), (5, 1, "NA"), (3, 2, "AF")]:
        await locate(inventory, number, host, continent)
    found = await rows(inventory, "SELECT continent, samples, total_ms FROM latency_by_continent ORDER BY 3")
    assert found == [("EU", 1, 10), ("AF", 1, 20), (None, 1, 30)]


async def test_the_difference_from_do53_is_paired_by_resolver_and_vantage_point(inventory):
    near = [sample(1, "do53_udp", 10), *[sample(1, total=ms) for ms in (19, 20, 20, 20, 900)]]
    far = [sample(1, "do53_udp", 100, vantage="far"), sample(1, total=130, vantage="far")]
    unpaired = [sample(2, total=5000), sample(2, "do53_udp"), sample(3, "do53_udp", 1)]
    await store(inventory, near + far + unpaired)
    await store(inventory, [sample(3, total=5000)])
    pairs = await rows(
        inventory, "SELECT vantage, total_difference_ms, total_ratio::float8 FROM paired_differences"
    )
    assert sorted(pairs) == [("far", 30, 1.3), ("here", 10, 2)]
    found = await rows(inventory, "SELECT protocol, pairs, total_difference_ms FROM difference_from_do53")
    assert found == [("doq", 2, 20)]


async def test_the_table_has_a_column_for_each_field_of_a_sample(inventory):
    await store(inventory, [sample()])
    assert set((await inventory.pool.fetchrow("TABLE samples")).keys()) == {*COLUMNS, "campaign_id"}


async def test_the_manual_names_every_field_and_view_and_its_queries_run(inventory):
    page = "".join((ROOT / "docs" / name).read_text() for name in ("measuring.md", "proxies.md"))
    reused = {"mode": "reused", "method": "reused", "average_ms": 20}
    await store(
        inventory,
        [sample(total=20, rtt_ms=10), sample(1, "do53_udp", 10), sample(), sample(total=20, **reused)],
    )
    await store(inventory, [sample(total=20, method="resumed, via proxy", leg_ms=100)])
    queries = re.findall(r"```sql\n(.*?)```", page, re.DOTALL)
    assert len(queries) >= 5
    for query in queries:
        assert await rows(inventory, query), query
    views = await rows(
        inventory,
        """SELECT DISTINCT ev_class::regclass::text, obj_description(ev_class, 'pg_class')
           FROM pg_depend JOIN pg_rewrite ON pg_rewrite.oid = objid
           WHERE refobjid::regclass::text ~ 'samples|paired_differences|campaigns'""",
    )
    assert len(views) >= 12 and all(comment for _, comment in views)
    assert [name for name in (*dict(views), *COLUMNS) if f"`{name}`" not in page] == []
