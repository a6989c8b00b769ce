"""The views over a million samples, a quarter more than the study took, and the report on them."""

import asyncio
from functools import partial
from statistics import median

from benchmarks.inventory import scratch_inventory, seconds
from benchmarks.table import show
from doqscan.report.page import render_report

RESOLVERS, VANTAGES, ROUNDS = 331, 6, 84
TURNS = 3
VIEWS = (
    "latency_by_protocol",
    "latency_by_vantage",
    "latency_by_continent",
    "latency_by_rtt_band",
    "difference_from_do53",
    "sizes_by_protocol",
    "cost_per_query",
    "campaign_overview",
)
# The peer: the least that any view of medians has to do.
ONE_MEDIAN = "SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY total_ms) FROM samples GROUP BY protocol"
FILL = f"""
SELECT setseed(0);
INSERT INTO campaigns (method, vantages, settings, gate)
SELECT 'resumed', array_agg('vantage ' || v), '{{"rounds": {ROUNDS}}}', '{{}}'
FROM generate_series(1, {VANTAGES}) AS v;
INSERT INTO campaign_targets SELECT 1, '127.9.0.0'::inet + n, '[]' FROM generate_series(1, {RESOLVERS}) AS n;
INSERT INTO locations (week, ip, continent)
SELECT week_of(now()) - 7 * back, ip, ('{{EU,AS,NA,EU,AS,OC}}'::text[])[1 + (ip - '127.9.0.0') % 6]
FROM campaign_targets, generate_series(0, 51) AS back;
WITH paths AS MATERIALIZED (
    SELECT ip, 'vantage ' || v AS vantage, 3 + 60 * v * random() ^ 2 AS rtt
    FROM campaign_targets, generate_series(1, {VANTAGES}) AS v
)
INSERT INTO samples (campaign_id, time, vantage, ip, port, protocol, mode, method, round, position, query,
                     rcode, handshake_ms, resolve_ms, total_ms, rtt_ms, disturbed, resumed, zero_rtt, token,
                     bytes, handshake_sent_bytes, handshake_received_bytes, query_bytes, response_bytes)
SELECT 1, now() + round * interval '2h', vantage, ip, 853, protocol, 'resumed', 'resumed', round, 1, 'a.test',
       'NOERROR', nullif(trips, 0) * rtt + random(), rtt + 3 * random(), (trips + 1) * rtt + 4 * random(),
       rtt + random(), random() < 0.02, trips > 0, false, false, 4 * size + 80 * random(),
       size + 20 * random(), size + 20 * random(), size + 20 * random(), size + 20 * random()
FROM generate_series(1, {ROUNDS}) AS round, paths, (
    VALUES ('do53_udp', 0, 30), ('do53_tcp', 1, 90), ('doq', 1, 1100),
           ('doh3', 1, 1150), ('dot', 2, 380), ('doh', 2, 540)
) AS protocols (protocol, trips, size)
ORDER BY round;
ANALYZE;
"""


async def measure() -> None:
    async with scratch_inventory() as inventory:
        await inventory.pool.execute(FILL)
        count = await inventory.pool.fetchval("SELECT count(*) FROM samples")
        show(f"on {count:,} samples", "target", "result")
        for view in VIEWS:
            queries = (f"TABLE {view}", ONE_MEDIAN)
            turns = [[await seconds(partial(inventory.pool.fetch, q)) for q in queries] for _ in range(TURNS)]
            ours, peer = map(median, zip(*turns, strict=True))
            show(view, "<= 5 x one median", f"{ours:.2f} s, {ours / peer:.1f} x", ours <= 5 * peer)
        show("report", "", f"{await seconds(partial(render_report, inventory)):.1f} s")


def main() -> None:
    asyncio.run(measure())
