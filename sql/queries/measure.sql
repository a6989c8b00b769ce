-- name: add_campaign(target_set, method, vantages, settings, gate)^
INSERT INTO campaigns (target_set, method, vantages, settings, gate)
VALUES (:target_set, :method, :vantages, :settings, :gate)
RETURNING *;

-- name: add_campaign_targets(campaign_id, targets)!
INSERT INTO campaign_targets (campaign_id, ip, routes)
SELECT :campaign_id, ip, routes FROM jsonb_to_recordset(:targets) AS given (ip inet, routes jsonb);

-- name: campaign(campaign_id)^
SELECT * FROM campaigns WHERE id = :campaign_id;

-- name: campaign_with_token(token)$
SELECT id FROM campaigns WHERE token = :token;

-- name: targets_of_campaign(campaign_id)
SELECT ip, routes FROM campaign_targets WHERE campaign_id = :campaign_id ORDER BY ip;

-- name: cancel_campaign(campaign_id)$
UPDATE campaigns SET cancelled = coalesce(cancelled, now()) WHERE id = :campaign_id RETURNING id;

-- name: add_samples(campaign_id, samples)!
INSERT INTO samples
SELECT sample.*
FROM jsonb_array_elements(:samples) AS given,
     jsonb_populate_record(NULL::samples, given || jsonb_build_object('campaign_id', :campaign_id::bigint)) AS sample
ON CONFLICT DO NOTHING;

-- name: schedule_round(campaign_id, vantage, round, due)$
-- Gives the seconds until it is due, by the database's clock. A round that is there keeps its time.
INSERT INTO campaign_rounds AS rounds (campaign_id, vantage, round, due)
VALUES (:campaign_id, :vantage, :round, coalesce(to_timestamp(:due), now()))
ON CONFLICT (campaign_id, vantage, round) DO UPDATE SET due = rounds.due
RETURNING greatest(extract(epoch FROM due - now()), 0)::float8;

-- name: start_round(campaign_id, vantage, round)^
-- A round that is taken up again starts anew, so that the next one keeps its distance.
UPDATE campaign_rounds SET started = CASE WHEN finished IS NULL THEN now() ELSE started END
WHERE campaign_id = :campaign_id AND vantage = :vantage AND round = :round
RETURNING id, extract(epoch FROM due)::float8 AS due, extract(epoch FROM started)::float8 AS started, finished;

-- name: finish_round(id)!
UPDATE campaign_rounds SET finished = coalesce(finished, now()) WHERE id = :id;

-- name: measured_in_round(campaign_id, vantage, round)
SELECT ip, protocol FROM samples
WHERE campaign_id = :campaign_id AND vantage = :vantage AND round = :round AND position = 1;

-- name: report_methods()
-- The study's method first, then the others by size, with those through proxies last.
SELECT method, count(*) AS samples, min(time) AS first, max(time) AS last
FROM samples GROUP BY method ORDER BY method LIKE '%, via proxy', method <> 'resumed', count(*) DESC, method;

-- name: report_reach(method)
SELECT count(DISTINCT ip) AS resolvers, count(DISTINCT vantage) AS vantages
FROM (SELECT DISTINCT ip, vantage FROM samples WHERE method = :method) AS paths;

-- name: report_latency(method)
SELECT * FROM latency_by_protocol WHERE method = :method;

-- name: report_totals(methods)
SELECT method, protocol, total_ms::float8 FROM latency_by_protocol WHERE method = ANY (:methods)
ORDER BY array_position(:methods, method);

-- name: report_latency_by_vantage(method)
SELECT vantage AS key, protocol, timed, handshake_ms::float8, resolve_ms::float8, total_ms::float8
FROM latency_by_vantage WHERE method = :method;

-- name: report_latency_by_continent(method)
SELECT continent AS key, protocol, timed, total_ms::float8 FROM latency_by_continent WHERE method = :method;

-- name: report_latency_by_rtt_band(method)
SELECT rtt_band AS key, protocol, timed, total_ms::float8 FROM latency_by_rtt_band WHERE method = :method;

-- name: report_quantiles(method, shares)
-- Values that occurred, since a CDF must not slope across a gap.
SELECT protocol,
       (SELECT percentile_disc(:shares::float8[]) WITHIN GROUP (ORDER BY ms) FROM unnest(handshakes) AS ms) AS handshake_ms,
       (SELECT percentile_disc(:shares::float8[]) WITHIN GROUP (ORDER BY ms) FROM unnest(resolves) AS ms) AS resolve_ms,
       (SELECT percentile_disc(:shares::float8[]) WITHIN GROUP (ORDER BY ms) FROM unnest(totals) AS ms) AS total_ms
FROM (
    SELECT protocol, array_agg(handshake_ms) AS handshakes, array_agg(resolve_ms) AS resolves, array_agg(total_ms) AS totals
    FROM timed_samples WHERE method = :method GROUP BY protocol
) AS gathered;

-- name: report_differences(method, shares)
SELECT protocol, count(*) AS pairs,
       percentile_disc(:shares::float8[]) WITHIN GROUP (ORDER BY total_difference_ms::float8) AS total_difference_ms,
       percentile_cont(0.5) WITHIN GROUP (ORDER BY total_difference_ms) AS median
FROM paired_differences WHERE method = :method GROUP BY protocol;

-- name: report_sizes(method)
SELECT * FROM sizes_by_protocol WHERE method = :method;

-- name: report_cost_per_query()
SELECT method, protocol, queries, average_ms::float8 FROM cost_per_query ORDER BY method, queries;

-- name: report_proxies()
SELECT vantage, replace(method, ', via proxy', '') AS label, method, resolvers, timed, disturbed,
       leg_ms::float8, leg_spread_ms::float8, exit_dns_ms::float8
FROM proxy_vantages ORDER BY method, vantage;
