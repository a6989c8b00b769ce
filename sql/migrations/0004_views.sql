-- The counting rules

CREATE FUNCTION missed(in_week date, previous date, address inet, on_port integer) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
    -- "initial" reaches whatever can be verified, so it stands in for the unknown probe of an import.
    answered text[] := (
        SELECT coalesce(array_agg(probe), '{initial}') FROM responders
        WHERE scan_id = ANY (ARRAY(SELECT id FROM scans WHERE week = previous AND kind = 'scan'))
          AND ip = address AND port = on_port
    );
BEGIN
    RETURN EXISTS (
        SELECT FROM finished_scans AS scan
        WHERE week = in_week
          AND (kind = 'imported_resolvers' OR kind = 'scan' AND probes && answered)
          AND scan_covers(id, address, on_port)
          -- An address that replied and then got no verdict was not missed.
          AND NOT EXISTS (
              SELECT port FROM responders WHERE scan_id = scan.id AND ip = address
              UNION SELECT port FROM verifications WHERE scan_id = scan.id AND ip = address
              EXCEPT SELECT port FROM verifications WHERE scan_id = scan.id AND ip = address AND conclusive
          )
    );
END $$;
COMMENT ON FUNCTION missed IS
    'For an endpoint that was not verified in a week: whether a finished scan covered it, '
    'with a probe that it had answered in the previous week.';

CREATE FUNCTION fates(in_week date, previous date) RETURNS TABLE (ip inet, fate text, opted_out boolean)
LANGUAGE sql STABLE AS $$
    SELECT ip,
           CASE WHEN present AND was_present THEN 'stayed'
                WHEN present THEN 'appeared'
                -- With its port unknown, a resolver may be on any of the DoQ ports.
                WHEN (SELECT bool_and(missed(in_week, previous, ip, port))
                      FROM unnest(coalesce(old_ports, '{784,853,8853}')) AS port) THEN 'gone'
                ELSE 'not_rescanned'
           END,
           NOT present AND (
               SELECT count(*) > 0 FROM coverage_gaps
               WHERE scan_id = ANY (ARRAY(SELECT id FROM scans WHERE week = in_week))
                 AND reason = 'optout' AND set_contains(set_id, ip)
           )
    FROM (
        SELECT ip, bool_or(week = in_week) AS present, coalesce(bool_or(week = previous), false) AS was_present,
               array_agg(port) FILTER (WHERE week = previous AND port IS NOT NULL) AS old_ports
        FROM verifications WHERE verified AND week IN (in_week, previous) GROUP BY ip
    ) AS addresses
$$;
COMMENT ON FUNCTION fates IS
    'What became of each address of two weeks. An address is gone only if all its endpoints were missed.';

CREATE FUNCTION count_fates(in_week date, previous date) RETURNS TABLE (key text, addresses bigint)
LANGUAGE sql STABLE AS $$
    WITH each_address AS MATERIALIZED (SELECT * FROM fates(in_week, previous))
    SELECT fate, count(*) FROM each_address GROUP BY fate
    UNION ALL
    SELECT 'opted_out', count(*) FROM each_address WHERE fate = 'not_rescanned' AND opted_out
$$;

CREATE FUNCTION count_support(in_week date) RETURNS TABLE (key text, addresses bigint)
LANGUAGE sql STABLE AS $$
    SELECT name, sum(has::int) FROM (
        SELECT ARRAY[true, bool_or(do53_udp), bool_or(do53_tcp), bool_or(dot), bool_or(doh), bool_or(doh3),
                     bool_or(dox), bool_or(resumption), bool_or(zero_rtt), bool_or(trusted), bool_or(ddr),
                     -- A bare list of addresses does not say who resolves.
                     bool_or(status = 'resolves') FILTER (WHERE status <> 'handshake' OR alpn IS NOT NULL)
               ] AS flags
        FROM verifications WHERE verified AND week = in_week GROUP BY ip
    ) AS each_address,
    unnest(flags, '{doq,do53_udp,do53_tcp,dot,doh,doh3,dox,resumption,zero_rtt,trusted,ddr,resolves}'::text[])
        AS support (has, name)
    GROUP BY name
$$;
COMMENT ON FUNCTION count_support IS 'Resolvers with each protocol and feature; NULL if none was probed for it.';

CREATE FUNCTION count_breakdowns(in_week date) RETURNS TABLE (dimension text, key text, addresses bigint)
LANGUAGE sql STABLE AS $$
    SELECT dimension, value, count(*) FROM (
        SELECT dimension, coalesce(array_agg(DISTINCT value) FILTER (WHERE value IS NOT NULL), '{NULL}') AS known
        FROM last_sightings(in_week), LATERAL (
            VALUES ('port', port::text), ('version', quic_version), ('alpn', alpn),
                   ('country', country), ('continent', continent), ('asn', asn::text)
        ) AS pairs (dimension, value)
        GROUP BY ip, dimension
    ) AS each_address, unnest(known) AS value
    GROUP BY dimension, value
$$;
COMMENT ON FUNCTION count_breakdowns IS
    'A resolver counts once under each of its values, and under NULL only if it has none.';

CREATE FUNCTION count_replies(in_week date) RETURNS TABLE (measure text, probe text, addresses bigint)
LANGUAGE sql STABLE AS $$
    WITH seen AS (
        SELECT ip, probe, false AS is_resolver FROM responders
        WHERE scan_id = ANY (ARRAY(SELECT id FROM scans WHERE week = in_week))
        UNION ALL
        SELECT ip, NULL, true FROM verifications WHERE verified AND week = in_week
    ), each_responder AS (
        SELECT array_remove(array_agg(DISTINCT probe), NULL) AS probes, bool_or(is_resolver) AS is_resolver
        FROM seen GROUP BY ip HAVING NOT bool_and(is_resolver)
    ), alike AS (
        SELECT probes, is_resolver, count(*) AS addresses FROM each_responder GROUP BY probes, is_resolver
    )
    SELECT measure, probe, sum(addresses)::bigint
    FROM alike, unnest(probes || '{NULL}'::text[]) AS probe, LATERAL (
        VALUES ('responders', true), ('found', is_resolver), ('found_alone', is_resolver AND probes = ARRAY[probe])
    ) AS measures (measure, applies)
    WHERE applies GROUP BY measure, probe
$$;
COMMENT ON FUNCTION count_replies IS 'Addresses that answered each probe. The probe NULL stands for any.';

CREATE FUNCTION count_week(in_week date, previous date) RETURNS TABLE (measure text, key text, addresses bigint)
LANGUAGE sql STABLE AS $$
    SELECT 'fate', * FROM count_fates(in_week, previous)
    UNION ALL SELECT 'support', * FROM count_support(in_week)
    UNION ALL SELECT * FROM count_breakdowns(in_week)
    UNION ALL SELECT * FROM count_replies(in_week)
$$;

-- Saved counts

CREATE TABLE counted_weeks (
    week  date PRIMARY KEY,
    stamp text NOT NULL
);
COMMENT ON TABLE counted_weeks IS
    'The weeks in saved_counts, and the revisions of the scans that were counted. Safe to empty.';

CREATE TABLE saved_counts (
    week      date NOT NULL REFERENCES counted_weeks ON DELETE CASCADE,
    measure   text NOT NULL,
    key       text,
    addresses bigint
);
CREATE INDEX saved_counts_by_week ON saved_counts (week, measure);
COMMENT ON TABLE saved_counts IS 'What count_week gave for each week. Read it through weekly_counts.';

CREATE VIEW scanned_weeks AS
WITH weeks AS (
    SELECT week,
           bool_or(kind <> 'imported_responders') AS has_resolvers,
           bool_or(kind <> 'imported_resolvers') AS has_responders,
           bool_or(kind <> 'imported_responders' AND NOT partial AND id IN (SELECT id FROM finished_scans)) AS swept,
           string_agg(id || '.' || revision, ' ' ORDER BY id) AS revisions
    FROM scans GROUP BY week
), chained AS (
    SELECT *, max(week) FILTER (WHERE has_resolvers)
              OVER (ORDER BY week ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS previous
    FROM weeks
), stamped AS (
    SELECT this.*, concat(this.revisions, ' after ', before.revisions) AS stamp
    FROM chained AS this LEFT JOIN weeks AS before ON before.week = this.previous
)
SELECT week, previous, has_resolvers, has_responders, swept,
       stamped.stamp, stamped.stamp IS NOT DISTINCT FROM counted_weeks.stamp AS saved
FROM stamped LEFT JOIN counted_weeks USING (week);
COMMENT ON VIEW scanned_weeks IS
    'Each week with a scan or an import. "previous" is the last one before it that looked for resolvers, '
    'and "swept" says that it has a finished scan that is not partial.';

CREATE VIEW weekly_counts AS
SELECT week, measure, key, addresses FROM saved_counts
WHERE week = ANY (ARRAY(SELECT week FROM scanned_weeks WHERE saved))
UNION ALL
SELECT week, measure, key, addresses FROM scanned_weeks, count_week(week, previous) WHERE NOT saved;
COMMENT ON VIEW weekly_counts IS
    'Every count of every week: as saved if its scans have not changed since, and else counted afresh.';

CREATE VIEW weekly_totals AS
WITH totals AS (
    SELECT week, jsonb_object_agg(coalesce(key, measure), addresses) AS n FROM weekly_counts
    WHERE measure IN ('support', 'fate', 'responders') AND (measure <> 'responders' OR key IS NULL)
      AND addresses IS NOT NULL
    GROUP BY week
)
SELECT week, previous, swept,
       -- Zero is what a search without a find counts. Without a search the count is NULL.
       '{"appeared": 0, "stayed": 0, "gone": 0, "not_rescanned": 0}'
       || CASE WHEN has_responders THEN '{"responders": 0}'::jsonb ELSE '{}' END
       || CASE WHEN has_resolvers AND NOT n ? 'doq'
               THEN '{"doq": 0, "do53_udp": 0, "do53_tcp": 0, "dot": 0, "doh": 0, "doh3": 0, "dox": 0,
                      "resolves": 0, "resumption": 0, "zero_rtt": 0, "trusted": 0, "ddr": 0}'::jsonb
               ELSE '{}' END
       || n AS n
FROM scanned_weeks JOIN totals USING (week);
COMMENT ON VIEW weekly_totals IS 'The counts that a week has one of, as a JSON object.';

-- Trends

CREATE VIEW adoption_weekly AS
SELECT week, responders, doq, do53_udp, do53_tcp, dot, doh, doh3, dox,
       swept AND not_rescanned = opted_out AS complete
FROM weekly_totals, jsonb_to_record(n) AS counts (
    responders bigint, doq bigint, do53_udp bigint, do53_tcp bigint, dot bigint, doh bigint, doh3 bigint,
    dox bigint, not_rescanned bigint, opted_out bigint
)
ORDER BY week;
COMMENT ON VIEW adoption_weekly IS
    'Distinct addresses each week: that replied, that were verified (doq), and of those, that support each '
    'protocol. Complete: a finished full scan left none of the previous week''s resolvers out, opt-outs aside.';

CREATE VIEW churn_weekly AS
SELECT week, appeared, stayed, gone, not_rescanned, opted_out, previous AS previous_week
FROM weekly_totals, jsonb_to_record(n) AS counts (
    appeared bigint, stayed bigint, gone bigint, not_rescanned bigint, opted_out bigint
)
ORDER BY week;
COMMENT ON VIEW churn_weekly IS
    'Resolver addresses against the previous scanned week. opted_out is a part of not_rescanned.';

CREATE VIEW features_weekly AS
SELECT week, doq, resolves, resumption, zero_rtt, trusted, ddr
FROM weekly_totals, jsonb_to_record(n) AS counts (
    doq bigint, resolves bigint, resumption bigint, zero_rtt bigint, trusted bigint, ddr bigint
)
ORDER BY week;
COMMENT ON VIEW features_weekly IS
    'Resolver addresses each week that resolve, resume sessions, take 0-RTT, have a trusted certificate '
    'and answer DDR. NULL: not probed.';

CREATE VIEW breakdowns AS
SELECT week, measure AS dimension, key, addresses AS resolvers, addresses::float8 / doq AS share
FROM weekly_counts JOIN (
    SELECT week, addresses AS doq FROM weekly_counts WHERE measure = 'support' AND key = 'doq'
) AS totals USING (week)
WHERE measure IN ('port', 'version', 'alpn', 'country', 'continent', 'asn');
COMMENT ON VIEW breakdowns IS 'All the adoption_by views in one, with the key as text.';

CREATE VIEW adoption_by_port AS
SELECT week, key::integer AS port, resolvers, share FROM breakdowns WHERE dimension = 'port' ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_port IS 'Resolver addresses on each port, and their share of the week''s doq.';

CREATE VIEW adoption_by_version AS
SELECT week, key AS version, resolvers, share FROM breakdowns WHERE dimension = 'version' ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_version IS 'Resolver addresses that negotiated each QUIC version, and their share of the week''s doq.';

CREATE VIEW adoption_by_alpn AS
SELECT week, key AS alpn, resolvers, share FROM breakdowns WHERE dimension = 'alpn' ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_alpn IS 'Resolver addresses that negotiated each ALPN, and their share of the week''s doq.';

CREATE VIEW adoption_by_country AS
SELECT week, key AS country, resolvers, share FROM breakdowns WHERE dimension = 'country' ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_country IS 'Resolver addresses in each country, and their share of the week''s doq.';

CREATE VIEW adoption_by_continent AS
SELECT week, key AS continent, resolvers, share FROM breakdowns WHERE dimension = 'continent' ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_continent IS 'Resolver addresses on each continent, and their share of the week''s doq.';

CREATE VIEW adoption_by_asn AS
SELECT week, key::bigint AS asn, resolvers, share FROM breakdowns WHERE dimension = 'asn' ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_asn IS 'Resolver addresses in each AS, and their share of the week''s doq.';

CREATE VIEW adoption_by_probe AS
WITH sent AS (
    SELECT DISTINCT week, unnest(probes) AS key FROM scans
), counts AS (
    SELECT week, measure, key, addresses FROM weekly_counts
    WHERE measure IN ('responders', 'found', 'found_alone') AND key IS NOT NULL
    UNION ALL SELECT week, NULL, key, 0 FROM sent
), probes AS (
    SELECT week, key AS probe,
           coalesce(max(addresses) FILTER (WHERE measure = 'responders'), 0) AS responders,
           coalesce(max(addresses) FILTER (WHERE measure = 'found'), 0) AS resolvers,
           coalesce(max(addresses) FILTER (WHERE measure = 'found_alone'), 0) AS found_alone
    FROM counts GROUP BY week, key
)
SELECT week, probe, probes.responders,
       CASE WHEN doq IS NOT NULL THEN resolvers END AS resolvers,
       resolvers::float8 / nullif(doq, 0) AS share,
       CASE WHEN doq IS NOT NULL THEN found_alone END AS found_alone
FROM probes JOIN adoption_weekly USING (week)
ORDER BY week, resolvers DESC, probe;
COMMENT ON VIEW adoption_by_probe IS
    'For each probe sent: the addresses that answered it, the resolvers among them, and the resolvers that '
    'answered no other probe.';
