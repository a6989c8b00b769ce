ALTER TABLE samples
    ADD COLUMN retry            boolean,
    ADD COLUMN leg_ms           float8,
    ADD COLUMN leg_source       text,
    ADD COLUMN leg_spread_ms    float8,
    ADD COLUMN round_trips      integer,
    ADD COLUMN raw_handshake_ms float8,
    ADD COLUMN raw_resolve_ms   float8,
    ADD COLUMN raw_total_ms     float8,
    ADD COLUMN open_ms          float8,
    ADD COLUMN proxy_ms         float8,
    ADD COLUMN exit_dns_ms      float8;
COMMENT ON COLUMN samples.method IS
    'The mode, and whether 0-RTT was off, the cache missed or a proxy was used. No view pools two.';
COMMENT ON COLUMN samples.disturbed IS
    'lag_ms, what our own delays added to the times, was above --max-lag. Through a proxy also: an estimate '
    'is negative, or the leg was unsteady.';
COMMENT ON COLUMN samples.leg_ms IS
    'The round trip between us and a proxy''s exit. total_ms = raw_total_ms - round_trips * leg_ms - proxy_ms.';
COMMENT ON COLUMN samples.exit_dns_ms IS 'What the exit''s own resolver took for a new name, as the proxy says.';
COMMENT ON COLUMN samples.retry IS
    'The server sent QUIC''s Retry, so the handshake took a round trip more. NULL: taken before this was recorded.';

CREATE OR REPLACE VIEW timed_samples AS
SELECT * FROM samples WHERE rcode = 'NOERROR' AND NOT disturbed;

-- An estimate that is disturbed can be far too low, and must not pick the band.
CREATE OR REPLACE VIEW measured_paths AS
SELECT *, rtt_band(rtt_ms) COLLATE "C" AS rtt_band
FROM (
    SELECT campaign_id, vantage, ip,
           coalesce(min(rtt_ms) FILTER (WHERE leg_ms IS NULL OR NOT disturbed),
                    min(resolve_ms) FILTER (WHERE protocol = 'do53_udp' AND (leg_ms IS NULL OR NOT disturbed))
           ) AS rtt_ms
    FROM samples GROUP BY campaign_id, vantage, ip
) AS paths;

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

-- The four views latency_by_* gain the count `retry`, after the columns that they had.
DO $$
DECLARE
    breakdown record;
    counted text := $counted$
        count(*) AS samples,
        count(failure) AS failed,
        count(*) FILTER (WHERE rcode <> 'NOERROR') AS other_rcode,
        count(*) FILTER (WHERE rcode = 'NOERROR' AND disturbed) AS disturbed,
        count(*) FILTER (WHERE rcode = 'NOERROR' AND NOT disturbed) AS timed,
        count(*) FILTER (WHERE resumed) AS resumed,
        count(*) FILTER (WHERE zero_rtt) AS zero_rtt,
        count(*) FILTER (WHERE retry) AS retry$counted$;
    named text := '';
    phase text;
BEGIN
    FOREACH phase IN ARRAY ARRAY['handshake', 'resolve', 'total'] LOOP
        counted := counted || format($percentiles$,
            percentiles(array_agg(%1$s_ms) FILTER (WHERE rcode = 'NOERROR' AND NOT disturbed),
                        '{0.5, 0.25, 0.75, 0.9, 0.95, 0.99}') AS %1$s$percentiles$, phase);
        named := named || format($names$,
            %1$s[1]::numeric(12, 3) AS %1$s_ms, %1$s[2]::numeric(12, 3) AS %1$s_p25_ms,
            %1$s[3]::numeric(12, 3) AS %1$s_p75_ms, %1$s[4]::numeric(12, 3) AS %1$s_p90_ms,
            %1$s[5]::numeric(12, 3) AS %1$s_p95_ms, %1$s[6]::numeric(12, 3) AS %1$s_p99_ms$names$, phase);
    END LOOP;
    FOR breakdown IN SELECT * FROM (VALUES
        ('protocol', 'protocol', ''),
        ('vantage', 'vantage, protocol', ''),
        ('continent', 'continent, protocol', 'LEFT JOIN measured_places USING (campaign_id, ip)'),
        ('rtt_band', 'rtt_band, protocol', 'LEFT JOIN measured_paths USING (campaign_id, vantage, ip)')
    ) AS breakdowns (name, keys, joined) LOOP
        EXECUTE format($view$
            CREATE OR REPLACE VIEW latency_by_%1$s AS
            SELECT method, %2$s, samples, failed, other_rcode, disturbed, timed, resumed, zero_rtt %3$s, retry
            FROM (SELECT method, %2$s, %4$s FROM samples %5$s GROUP BY method, %2$s) AS grouped$view$,
            breakdown.name, breakdown.keys, named, counted, breakdown.joined);
    END LOOP;
END $$;
