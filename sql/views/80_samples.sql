-- Timed queries: which of them count, their paths, and their sizes.

CREATE VIEW timed_samples AS
SELECT * FROM samples WHERE rcode = 'NOERROR' AND NOT disturbed;
COMMENT ON VIEW timed_samples IS 'The samples whose times count: NOERROR answers that our own lag did not disturb.';

-- percentile_cont in a grouped query sorts the whole table by its keys. Gathering arrays needs only a hash.
CREATE FUNCTION percentiles(numbers float8[], shares float8[]) RETURNS float8[]
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN (SELECT percentile_cont(shares) WITHIN GROUP (ORDER BY number) FROM (SELECT unnest(numbers)) AS each (number));
COMMENT ON FUNCTION percentiles IS 'percentile_cont of an array, whose NULLs are left out.';

CREATE FUNCTION rtt_band(rtt_ms float8) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN rtt_ms < 10 THEN 'under 10 ms'
    WHEN rtt_ms < 25 THEN '10 to 25 ms'
    WHEN rtt_ms <= 50 THEN '25 to 50 ms'
    WHEN rtt_ms > 50 THEN 'over 50 ms'
END;
COMMENT ON FUNCTION rtt_band IS 'The band of a round trip. 10 and 25 ms belong to the higher band, 50 to the lower.';

-- An estimate that is disturbed can be far too low, and must not pick the band.
CREATE VIEW measured_paths AS
SELECT *, rtt_band(rtt_ms) COLLATE "C" AS rtt_band
FROM (
    SELECT campaign_id, vantage, ip,
           coalesce(min(rtt_ms) FILTER (WHERE leg_ms IS NULL OR NOT disturbed),
                    min(resolve_ms) FILTER (WHERE protocol = 'do53_udp' AND (leg_ms IS NULL OR NOT disturbed))
           ) AS rtt_ms
    FROM samples GROUP BY campaign_id, vantage, ip
) AS paths;
COMMENT ON VIEW measured_paths IS
    'The round trip from each vantage point to each resolver in a campaign: the least that a transport '
    'estimated, or else the fastest answer over UDP. So all protocols of a resolver fall in one band.';

CREATE VIEW proxy_vantages AS
SELECT method, vantage, count(DISTINCT ip) AS resolvers, count(*) AS samples,
       count(*) FILTER (WHERE rcode = 'NOERROR' AND disturbed) AS disturbed,
       count(*) FILTER (WHERE rcode = 'NOERROR' AND NOT disturbed) AS timed,
       count(*) FILTER (WHERE leg_source = 'headers') AS from_headers,
       (percentiles(array_agg(leg_ms) FILTER (WHERE position = 1), '{0.5}'))[1]::numeric(12, 3) AS leg_ms,
       (percentiles(array_agg(leg_spread_ms) FILTER (WHERE position = 1), '{0.5}'))[1]::numeric(12, 3) AS leg_spread_ms,
       (percentiles(array_agg(exit_dns_ms), '{0.5}'))[1]::numeric(12, 3) AS exit_dns_ms
FROM samples WHERE method LIKE '%, via proxy' GROUP BY method, vantage;
COMMENT ON VIEW proxy_vantages IS
    'For each method and proxy: its samples, how many of them had timing headers, and over its connections the '
    'medians of the leg, of how far two legs in a row differed, and of the time of the exit''s own resolver.';

CREATE VIEW sizes_by_protocol AS
SELECT method, protocol, count(*) AS samples,
       (percentiles(array_agg(bytes), '{0.5}'))[1]::integer AS bytes,
       (percentiles(array_agg(handshake_sent_bytes), '{0.5}'))[1]::integer AS handshake_sent_bytes,
       (percentiles(array_agg(handshake_received_bytes), '{0.5}'))[1]::integer AS handshake_received_bytes,
       (percentiles(array_agg(query_bytes), '{0.5}'))[1]::integer AS query_bytes,
       (percentiles(array_agg(response_bytes), '{0.5}'))[1]::integer AS response_bytes
FROM samples WHERE rcode = 'NOERROR' AND position = 1 GROUP BY method, protocol;
COMMENT ON VIEW sizes_by_protocol IS
    'Median IP payload of a connection up to its first NOERROR answer. Disturbed samples count, since lag '
    'changes no size. Each column is a median of its own, so they need not add up.';

CREATE VIEW cost_per_query AS
SELECT method, protocol, position AS queries, count(*) AS connections,
       (percentile_cont(0.5) WITHIN GROUP (ORDER BY average_ms))::numeric(12, 3) AS average_ms
FROM samples WHERE average_ms IS NOT NULL AND position IN (1, 10, 100) GROUP BY method, protocol, position;
COMMENT ON VIEW cost_per_query IS
    'For reused connections: the median of set-up and the first 1, 10 or 100 NOERROR answers, divided by '
    'their number. Disturbed samples count, since few long batches are without one.';
