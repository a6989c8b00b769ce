-- The times and failures of page loads.

CREATE VIEW page_medians AS
SELECT method, campaign_id, vantage, ip, url, protocol, count(*) AS loads, count(failure) AS failed,
       (percentile_cont(0.5) WITHIN GROUP (ORDER BY fcp_ms))::numeric(12, 3) AS fcp_ms,
       (percentile_cont(0.5) WITHIN GROUP (ORDER BY plt_ms))::numeric(12, 3) AS plt_ms,
       (percentile_cont(0.5) WITHIN GROUP (ORDER BY dns_ms) FILTER (WHERE failure IS NULL))::numeric(12, 3) AS dns_ms,
       (avg(queries) FILTER (WHERE failure IS NULL))::numeric(12, 1) AS queries
FROM page_loads GROUP BY method, campaign_id, vantage, ip, url, protocol;
COMMENT ON VIEW page_medians IS
    'For each page, resolver, protocol, vantage point and campaign: the median times and the mean number of '
    'queries of the loads that succeeded.';

-- A window in place of a join, so that the medians are computed once.
CREATE VIEW page_differences AS
SELECT method, campaign_id, vantage, ip, url, protocol, baseline, queries,
       fcp_ms - baseline_fcp_ms AS fcp_difference_ms, plt_ms - baseline_plt_ms AS plt_difference_ms,
       (fcp_ms / nullif(baseline_fcp_ms, 0) - 1)::numeric(16, 4) AS fcp_relative,
       (plt_ms / nullif(baseline_plt_ms, 0) - 1)::numeric(16, 4) AS plt_relative
FROM (
    SELECT *, min(fcp_ms) FILTER (WHERE protocol = baseline) OVER alike AS baseline_fcp_ms,
              min(plt_ms) FILTER (WHERE protocol = baseline) OVER alike AS baseline_plt_ms
    FROM page_medians CROSS JOIN (VALUES ('do53_udp'), ('doh'), ('doq')) AS baselines (baseline)
    WINDOW alike AS (PARTITION BY method, campaign_id, vantage, ip, url, baseline)
) AS pairs
WHERE protocol <> baseline AND plt_ms IS NOT NULL AND baseline_plt_ms IS NOT NULL;
COMMENT ON VIEW page_differences IS
    'Each row of page_medians against the same page, resolver and vantage point over a baseline: do53_udp, '
    'doh or doq. A relative difference of 0.1 is 10% slower than the baseline. Both must have loaded.';

-- These two views differ only in their key.
DO $$
DECLARE
    breakdown record;
BEGIN
    FOR breakdown IN SELECT * FROM (VALUES ('protocol', 'protocol'), ('url', 'url, protocol')) AS breakdowns (name, keys) LOOP
        EXECUTE format($view$
            CREATE OR REPLACE VIEW page_difference_by_%1$s AS
            SELECT method, %2$s, baseline, count(*) AS pairs, avg(queries)::numeric(12, 1) AS queries,
                   (percentile_cont(0.5) WITHIN GROUP (ORDER BY fcp_difference_ms))::numeric(12, 3) AS fcp_difference_ms,
                   (percentile_cont(0.5) WITHIN GROUP (ORDER BY plt_difference_ms))::numeric(12, 3) AS plt_difference_ms,
                   (percentile_cont(0.5) WITHIN GROUP (ORDER BY fcp_relative))::numeric(16, 4) AS fcp_relative,
                   (percentile_cont(0.5) WITHIN GROUP (ORDER BY plt_relative))::numeric(16, 4) AS plt_relative,
                   avg((plt_difference_ms < 0)::integer)::numeric(5, 4) AS faster_share
            FROM page_differences GROUP BY method, %2$s, baseline$view$, breakdown.name, breakdown.keys);
        EXECUTE format('COMMENT ON VIEW page_difference_by_%s IS %L', breakdown.name,
            'Medians of page_differences for each method, ' || breakdown.keys || ' and baseline, so each pair '
            || 'counts once. faster_share is the share of pairs whose load time was below the baseline''s.');
    END LOOP;
END $$;

CREATE VIEW page_loads_by_protocol AS
SELECT method, protocol, count(*) AS loads, count(failure) AS failed,
       (count(failure)::numeric / count(*))::numeric(5, 4) AS failure_rate,
       count(*) FILTER (WHERE resumed) AS resumed, count(*) FILTER (WHERE zero_rtt) AS zero_rtt,
       (percentile_cont(0.5) WITHIN GROUP (ORDER BY fcp_ms))::numeric(12, 3) AS fcp_ms,
       (percentile_cont(0.5) WITHIN GROUP (ORDER BY plt_ms))::numeric(12, 3) AS plt_ms,
       (percentile_cont(0.5) WITHIN GROUP (ORDER BY dns_ms) FILTER (WHERE failure IS NULL))::numeric(12, 3) AS dns_ms
FROM page_loads GROUP BY method, protocol;
COMMENT ON VIEW page_loads_by_protocol IS
    'Each protocol''s failure rate, and the medians of all its loads that succeeded. Protocols may differ in '
    'their resolvers and pages here; page_difference_by_protocol compares like with like.';

CREATE VIEW page_failures AS
SELECT method, protocol, failure, failed, loads::bigint, (failed / loads)::numeric(5, 4) AS failure_rate
FROM (
    SELECT method, protocol, failure, count(*) AS failed, sum(count(*)) OVER (PARTITION BY method, protocol) AS loads
    FROM page_loads GROUP BY method, protocol, failure
) AS counted
WHERE failure IS NOT NULL;
COMMENT ON VIEW page_failures IS 'For each protocol and cause: the loads that failed, as a share of all its loads.';
