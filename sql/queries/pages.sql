-- name: add_page_loads(campaign_id, samples)!
INSERT INTO page_loads
SELECT load.*
FROM jsonb_array_elements(:samples) AS given,
     jsonb_populate_record(NULL::page_loads, given || jsonb_build_object('campaign_id', :campaign_id::bigint)) AS load
ON CONFLICT DO NOTHING;

-- name: loaded_in_round(campaign_id, vantage, round)
SELECT url, ip, protocol, position FROM page_loads
WHERE campaign_id = :campaign_id AND vantage = :vantage AND round = :round;

-- name: add_campaign_exclusions(campaign_id, excluded)!
INSERT INTO campaign_exclusions (campaign_id, excluded) VALUES (:campaign_id, :excluded);

-- name: campaign_exclusions(campaign_id)$
SELECT excluded FROM campaign_exclusions WHERE campaign_id = :campaign_id;

-- name: report_page_methods()
-- The study's method first.
SELECT method, count(*) AS loads, min(time) AS first, max(time) AS last, count(DISTINCT url) AS pages,
       count(DISTINCT ip) AS resolvers, count(DISTINCT vantage) AS vantages
FROM page_loads GROUP BY method ORDER BY method;

-- name: report_page_loads(method)
SELECT protocol, loads, failed, resumed, zero_rtt, fcp_ms::float8, plt_ms::float8, dns_ms::float8
FROM page_loads_by_protocol WHERE method = :method;

-- name: report_page_failures(method)
SELECT protocol, failure, failed FROM page_failures WHERE method = :method ORDER BY failure;

-- name: report_page_quantiles(method, shares)
-- Values that occurred, since a CDF must not slope across a gap.
SELECT protocol,
       percentile_disc(:shares::float8[]) WITHIN GROUP (ORDER BY fcp_relative::float8) AS fcp,
       percentile_disc(:shares::float8[]) WITHIN GROUP (ORDER BY plt_relative::float8) AS plt,
       percentile_cont(0.5) WITHIN GROUP (ORDER BY fcp_relative) AS fcp_median,
       percentile_cont(0.5) WITHIN GROUP (ORDER BY plt_relative) AS plt_median
FROM page_differences WHERE method = :method AND baseline = 'do53_udp' GROUP BY protocol;

-- name: report_pages_against_doq(method, shares)
-- A NULL vantage point stands for all of them.
SELECT url, vantage, protocol, count(*) AS pairs, avg(queries)::float8 AS queries,
       percentile_disc(:shares::float8[]) WITHIN GROUP (ORDER BY plt_relative::float8) AS plt,
       percentile_cont(0.5) WITHIN GROUP (ORDER BY plt_relative) AS median,
       avg((plt_difference_ms > 0)::integer)::float8 AS doq_faster
FROM page_differences
WHERE method = :method AND baseline = 'doq' AND protocol IN ('doh', 'do53_udp') AND plt_relative IS NOT NULL
GROUP BY url, protocol, ROLLUP (vantage);
