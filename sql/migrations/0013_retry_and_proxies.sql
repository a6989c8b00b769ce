ALTER TABLE samples ADD COLUMN retry boolean;
COMMENT ON COLUMN samples.retry IS
    'The server sent QUIC''s Retry, so the handshake took a round trip more. NULL: taken before this was recorded.';

CREATE OR REPLACE VIEW timed_samples AS
SELECT * FROM samples WHERE rcode = 'NOERROR' AND NOT disturbed;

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
