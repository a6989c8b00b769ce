CREATE TABLE campaigns (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    token      uuid NOT NULL UNIQUE DEFAULT gen_random_uuid(),
    created    timestamptz NOT NULL DEFAULT now(),
    target_set text,
    method     text NOT NULL,
    vantages   text[] NOT NULL,
    settings   jsonb NOT NULL,
    gate       jsonb NOT NULL,
    cancelled  timestamptz
);
COMMENT ON TABLE campaigns IS 'A row for each `measure`, whether it ran there and then or on workers.';
COMMENT ON COLUMN campaigns.token IS 'Tells this inventory''s samples from another''s while they wait on disk.';

CREATE TABLE campaign_targets (
    campaign_id bigint NOT NULL REFERENCES campaigns ON DELETE CASCADE,
    ip          inet NOT NULL,
    routes      jsonb NOT NULL,
    PRIMARY KEY (campaign_id, ip)
);
COMMENT ON TABLE campaign_targets IS 'The addresses of a campaign, with the ports, names and paths of their protocols.';

CREATE TABLE campaign_rounds (
    id          integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    campaign_id bigint NOT NULL REFERENCES campaigns ON DELETE CASCADE,
    vantage     text NOT NULL,
    round       integer NOT NULL,
    due         timestamptz NOT NULL,
    started     timestamptz,
    finished    timestamptz,
    UNIQUE (campaign_id, vantage, round)
);
COMMENT ON TABLE campaign_rounds IS 'The rounds that workers have run, and the next one of each vantage point.';

-- The columns that the views sort by compare as bytes, which is several times faster.
CREATE TABLE samples (
    campaign_id              bigint NOT NULL REFERENCES campaigns ON DELETE CASCADE,
    time                     timestamptz NOT NULL,
    vantage                  text COLLATE "C" NOT NULL,
    ip                       inet NOT NULL,
    port                     integer NOT NULL,
    protocol                 text COLLATE "C" NOT NULL,
    mode                     text COLLATE "C" NOT NULL,
    method                   text COLLATE "C" NOT NULL,
    round                    integer NOT NULL,
    position                 integer NOT NULL,
    handshake_ms             float8,
    resolve_ms               float8,
    total_ms                 float8,
    average_ms               float8,
    rtt_ms                   float8,
    loop_lag_ms              float8,
    lag_ms                   float8,
    disturbed                boolean NOT NULL,
    resumed                  boolean NOT NULL,
    zero_rtt                 boolean NOT NULL,
    token                    boolean NOT NULL,
    bytes                    integer,
    handshake_sent_bytes     integer,
    handshake_received_bytes integer,
    query_bytes              integer,
    response_bytes           integer,
    rcode                    text COLLATE "C",
    failure                  text,
    stage                    text,
    detail                   text,
    query                    text NOT NULL,
    quic_version             text,
    tls_version              text,
    alpn                     text,
    -- A round that a worker repeats adds nothing twice.
    PRIMARY KEY (campaign_id, vantage, ip, protocol, round, position),
    CHECK ((rcode IS NULL) <> (failure IS NULL)),
    CHECK (failure NOT IN ('excluded', 'local_error'))
);
CREATE INDEX samples_by_address ON samples (ip, time);
COMMENT ON TABLE samples IS 'Every timed query, failed ones too. Times are in ms, sizes in bytes of IP payload.';
COMMENT ON COLUMN samples.method IS 'The mode, and whether 0-RTT was off or the cache missed. No view pools two.';
COMMENT ON COLUMN samples.position IS 'Which query on its connection this was. Above 1 only in the mode reused.';
COMMENT ON COLUMN samples.disturbed IS 'lag_ms, what our own delays added to the times, was above --max-lag.';

CREATE VIEW timed_samples AS
SELECT * FROM samples WHERE rcode = 'NOERROR' AND NOT disturbed;
COMMENT ON VIEW timed_samples IS 'The samples whose times count: NOERROR answers that our own lag did not disturb.';

CREATE FUNCTION rtt_band(rtt_ms float8) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN rtt_ms < 10 THEN 'under 10 ms'
    WHEN rtt_ms < 25 THEN '10 to 25 ms'
    WHEN rtt_ms <= 50 THEN '25 to 50 ms'
    WHEN rtt_ms > 50 THEN 'over 50 ms'
END;
COMMENT ON FUNCTION rtt_band IS 'The band of a round trip. 10 and 25 ms belong to the higher band, 50 to the lower.';

CREATE VIEW measured_paths AS
SELECT *, rtt_band(rtt_ms) COLLATE "C" AS rtt_band
FROM (
    SELECT campaign_id, vantage, ip,
           coalesce(min(rtt_ms), min(resolve_ms) FILTER (WHERE protocol = 'do53_udp')) AS rtt_ms
    FROM samples GROUP BY campaign_id, vantage, ip
) AS paths;
COMMENT ON VIEW measured_paths IS
    'The round trip from each vantage point to each resolver in a campaign: the least that a transport '
    'estimated, or else the fastest answer over UDP. So all protocols of a resolver fall in one band.';

CREATE VIEW measured_places AS
SELECT DISTINCT ON (campaign_id, ip) campaign_id, ip, country, continent COLLATE "C", asn
FROM campaign_targets JOIN campaigns ON id = campaign_id JOIN locations USING (ip)
ORDER BY campaign_id, ip, continent IS NULL, abs(week - week_of(created)), week;
COMMENT ON VIEW measured_places IS 'Where each target was, in the enriched week that is nearest to its campaign.';

-- percentile_cont in a grouped query sorts the whole table by its keys. Gathering arrays needs only a hash.
CREATE FUNCTION percentiles(numbers float8[], shares float8[]) RETURNS float8[]
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN (SELECT percentile_cont(shares) WITHIN GROUP (ORDER BY number) FROM (SELECT unnest(numbers)) AS each (number));
COMMENT ON FUNCTION percentiles IS 'percentile_cont of an array, whose NULLs are left out.';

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
        count(*) FILTER (WHERE zero_rtt) AS zero_rtt$counted$;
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
            CREATE VIEW latency_by_%1$s AS
            SELECT method, %2$s, samples, failed, other_rcode, disturbed, timed, resumed, zero_rtt %3$s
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

CREATE VIEW campaign_overview AS
SELECT id, created, target_set, method, vantage, cancelled,
       (SELECT count(*) FROM campaign_targets WHERE campaign_id = id) AS addresses,
       (settings ->> 'rounds')::integer AS rounds, (settings ->> 'every')::float8 AS every_seconds,
       last_round, coalesce(samples, 0) AS samples, coalesce(failed, 0) AS failed, last_sample,
       (SELECT min(due) FROM campaign_rounds
        WHERE campaign_id = campaigns.id AND vantage = places.vantage AND finished IS NULL AND cancelled IS NULL
       ) AS next_due
FROM campaigns CROSS JOIN unnest(vantages) AS places (vantage)
LEFT JOIN (
    SELECT campaign_id AS id, vantage COLLATE "default", max(round) AS last_round, count(*) AS samples,
           count(failure) AS failed, max(time) AS last_sample
    FROM samples GROUP BY campaign_id, samples.vantage
) AS taken USING (id, vantage);
COMMENT ON VIEW campaign_overview IS
    'How far each campaign has come at each vantage point. next_due is set while a worker has a round to run.';
