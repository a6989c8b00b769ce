-- The times of queries, by themselves and against Do53.

-- The four views latency_by_* differ only in their key.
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
        ('protocol', 'protocol', '', 'protocol'),
        ('vantage', 'vantage, protocol', '', 'vantage point and protocol'),
        ('continent', 'continent, protocol', 'LEFT JOIN measured_places USING (campaign_id, ip)',
         'continent of the resolver (NULL: unknown) and protocol'),
        ('rtt_band', 'rtt_band, protocol', 'LEFT JOIN measured_paths USING (campaign_id, vantage, ip)',
         'round-trip band (NULL: never reached) and protocol')
    ) AS breakdowns (name, keys, joined, words) LOOP
        EXECUTE format($view$
            CREATE OR REPLACE VIEW latency_by_%1$s AS
            SELECT method, %2$s, samples, failed, other_rcode, disturbed, timed, resumed, zero_rtt %3$s, retry
            FROM (SELECT method, %2$s, %4$s FROM samples %5$s GROUP BY method, %2$s) AS grouped$view$,
            breakdown.name, breakdown.keys, named, counted, breakdown.joined);
        EXECUTE format('COMMENT ON VIEW latency_by_%s IS %L', breakdown.name,
            'Medians (handshake_ms, resolve_ms, total_ms) and percentiles for each method, ' || breakdown.words
            || '. They are of the timed samples. Failures, other codes and disturbed answers are only counted.');
    END LOOP;
END $$;

CREATE VIEW paired_differences AS
SELECT method, campaign_id, vantage, ip, protocol,
       total_ms::numeric(12, 3), do53_total_ms::numeric(12, 3),
       (total_ms - do53_total_ms)::numeric(12, 3) AS total_difference_ms,
       (resolve_ms - do53_resolve_ms)::numeric(12, 3) AS resolve_difference_ms,
       (total_ms / nullif(do53_total_ms, 0))::numeric(12, 3) AS total_ratio
FROM (
    SELECT *, min(total_ms) FILTER (WHERE protocol = 'do53_udp') OVER path AS do53_total_ms,
              min(resolve_ms) FILTER (WHERE protocol = 'do53_udp') OVER path AS do53_resolve_ms
    FROM (
        SELECT method, campaign_id, vantage, ip, protocol,
               percentile_cont(0.5) WITHIN GROUP (ORDER BY total_ms) AS total_ms,
               percentile_cont(0.5) WITHIN GROUP (ORDER BY resolve_ms) AS resolve_ms
        FROM timed_samples GROUP BY campaign_id, vantage, ip, protocol, method
    ) AS medians
    WINDOW path AS (PARTITION BY campaign_id, vantage, ip, method)
) AS pairs
WHERE protocol <> 'do53_udp' AND do53_total_ms IS NOT NULL;
COMMENT ON VIEW paired_differences IS
    'For each resolver, vantage point and campaign: a protocol''s median of the timed samples, against that '
    'of Do53 over UDP. A resolver without timed samples of both is left out.';

CREATE VIEW difference_from_do53 AS
SELECT method, protocol, pairs, total[1]::numeric(12, 3) AS total_difference_ms,
       total[2]::numeric(12, 3) AS total_difference_p25_ms, total[3]::numeric(12, 3) AS total_difference_p75_ms,
       total[4]::numeric(12, 3) AS total_difference_p95_ms,
       resolve::numeric(12, 3) AS resolve_difference_ms, ratio::numeric(12, 3) AS total_ratio
FROM (
    SELECT method, protocol, count(*) AS pairs,
           percentile_cont('{0.5, 0.25, 0.75, 0.95}'::float8[]) WITHIN GROUP (ORDER BY total_difference_ms) AS total,
           percentile_cont(0.5) WITHIN GROUP (ORDER BY resolve_difference_ms) AS resolve,
           percentile_cont(0.5) WITHIN GROUP (ORDER BY total_ratio) AS ratio
    FROM paired_differences GROUP BY method, protocol
) AS grouped;
COMMENT ON VIEW difference_from_do53 IS
    'Medians and percentiles of paired_differences, so each pair counts once. Disturbed samples are left out.';
