-- Churn

CREATE OR REPLACE FUNCTION missed(in_week date, previous date, address inet, on_port integer) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
    -- "initial" reaches whatever can be verified, so it stands in for the unknown probe of an import.
    answered text[] := (
        SELECT coalesce(array_agg(probe), '{initial}') FROM responders
        WHERE scan_id = ANY (ARRAY(SELECT id FROM scans WHERE week = previous AND kind = 'scan'))
          AND ip = address AND port = on_port
    );
    searches bigint[] := ARRAY(SELECT id FROM scans WHERE week = in_week AND kind <> 'imported_responders');
BEGIN
    RETURN NOT EXISTS (SELECT FROM weekly_runs WHERE week = in_week AND suspect)
    AND EXISTS (
        SELECT FROM finished_scans AS scan
        WHERE id = ANY (searches) AND (
            (kind = 'imported_resolvers' OR probes && answered) AND scan_covers(id, address, on_port)
            -- A port that DDR gave is tried without a probe.
            OR kind = 'scan' AND EXISTS (
                SELECT FROM verifications WHERE scan_id = scan.id AND ip = address AND port = on_port AND conclusive
            )
        )
    )
    -- An address that replied, and then got no verdict in any scan of the week, was not missed.
    AND NOT EXISTS (
        SELECT port FROM responders WHERE scan_id = ANY (searches) AND ip = address
        UNION SELECT port FROM verifications WHERE scan_id = ANY (searches) AND ip = address
        EXCEPT SELECT port FROM verifications WHERE scan_id = ANY (searches) AND ip = address AND conclusive
    );
END $$;
COMMENT ON FUNCTION missed IS
    'For an endpoint that was not verified in a week: whether a finished scan tried it, or covered it with a probe '
    'that it had answered in the previous week. A suspect week misses nobody.';

CREATE OR REPLACE VIEW scanned_weeks AS
WITH weeks AS (
    SELECT week,
           bool_or(kind <> 'imported_responders') AS has_resolvers,
           bool_or(kind <> 'imported_resolvers') AS has_responders,
           bool_or(kind <> 'imported_responders' AND NOT partial AND id IN (SELECT id FROM finished_scans)) AS swept,
           string_agg(id || '.' || revision, ' ' ORDER BY id) AS revisions,
           week IN (SELECT week FROM weekly_runs WHERE suspect) AS suspect
    FROM scans GROUP BY week
), chained AS (
    SELECT *, max(week) FILTER (WHERE has_resolvers AND NOT suspect)
              OVER (ORDER BY week ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS previous
    FROM weeks
), stamped AS (
    SELECT this.*,
           concat(this.revisions, CASE WHEN this.suspect THEN ' suspect' END, ' since ', before.revisions) AS stamp
    FROM chained AS this LEFT JOIN weeks AS before ON before.week = this.previous
)
SELECT week, previous, has_resolvers, has_responders, swept AND NOT suspect AS swept,
       stamped.stamp, stamped.stamp IS NOT DISTINCT FROM counted_weeks.stamp AS saved, suspect
FROM stamped LEFT JOIN counted_weeks USING (week);
COMMENT ON VIEW scanned_weeks IS
    'Each week with a scan or an import. "previous" is the last one before it that looked for resolvers and is not '
    'suspect. "swept" says that it has a finished scan that is not partial, and is not suspect itself.';

-- Counts

CREATE OR REPLACE FUNCTION count_support(in_week date) RETURNS TABLE (key text, addresses bigint)
LANGUAGE sql STABLE AS $$
    SELECT name, sum(has::int) FROM (
        SELECT ARRAY[true, bool_or(do53_udp), bool_or(do53_tcp), bool_or(dot), bool_or(doh), bool_or(doh3),
                     bool_or(dox), bool_or(resumption), bool_or(zero_rtt), bool_or(trusted), bool_or(ddr),
                     bool_or(status = 'resolves') FILTER (WHERE queried)
               ] AS flags
        FROM (
            SELECT * FROM sightings WHERE week = in_week
            UNION ALL
            -- Two records that each know some protocols can show all five between them.
            SELECT * FROM last_sightings(in_week)
            WHERE EXISTS (SELECT FROM sightings WHERE week = in_week AND dox IS NULL)
        ) AS known
        GROUP BY ip
    ) AS each_address,
    unnest(flags, '{doq,do53_udp,do53_tcp,dot,doh,doh3,dox,resumption,zero_rtt,trusted,ddr,resolves}'::text[])
        AS support (has, name)
    GROUP BY name
$$;

CREATE OR REPLACE FUNCTION count_breakdowns(in_week date) RETURNS TABLE (dimension text, key text, addresses bigint)
LANGUAGE sql STABLE AS $$
    SELECT dimension, value, count(*) FROM (
        SELECT dimension, coalesce(array_agg(DISTINCT value) FILTER (WHERE value IS NOT NULL), '{NULL}') AS known
        FROM last_sightings(in_week), LATERAL (
            VALUES ('port', port::text), ('version', quic_version), ('alpn', alpn), ('library', quic_library),
                   ('country', country), ('continent', continent), ('asn', asn::text)
        ) AS pairs (dimension, value)
        GROUP BY ip, dimension
    ) AS each_address, unnest(known) AS value
    GROUP BY dimension, value
$$;

CREATE FUNCTION count_turned_away(in_week date) RETURNS TABLE (key text, total bigint)
LANGUAGE sql STABLE AS $$
    WITH tried AS (
        SELECT ip, bool_or(verified) AS verified,
               bool_or(failure = 'tls_error') AS refused, bool_or(failure = 'no_common_alpn') AS other_alpn
        FROM verifications
        WHERE scan_id = ANY (ARRAY(SELECT id FROM scans WHERE week = in_week)) AND port IN (784, 853, 8853)
        GROUP BY ip, port
    )
    SELECT key, total FROM (
        SELECT count(*) FILTER (WHERE refused) AS endpoints, count(DISTINCT ip) FILTER (WHERE refused) AS addresses,
               count(*) FILTER (WHERE other_alpn AND refused IS NOT TRUE) AS other_alpn
        FROM tried WHERE NOT verified
    ) AS counts,
    LATERAL (VALUES ('endpoints', endpoints), ('addresses', addresses), ('other_alpn', other_alpn)) AS each (key, total)
    -- A list of resolvers does not say who else was tried.
    WHERE EXISTS (SELECT FROM scans WHERE week = in_week AND kind = 'scan') OR EXISTS (SELECT FROM tried WHERE NOT verified)
$$;
COMMENT ON FUNCTION count_turned_away IS 'The counts behind turned_away_weekly.';

CREATE OR REPLACE FUNCTION count_week(in_week date, previous date)
RETURNS TABLE (measure text, key text, addresses bigint)
LANGUAGE sql STABLE AS $$
    SELECT 'fate', * FROM count_fates(in_week, previous)
    UNION ALL SELECT 'support', * FROM count_support(in_week)
    UNION ALL SELECT 'turned_away', * FROM count_turned_away(in_week)
    UNION ALL SELECT * FROM count_breakdowns(in_week)
    UNION ALL SELECT * FROM count_replies(in_week)
$$;

-- These were counted by other rules.
DELETE FROM counted_weeks;

-- Trends

COMMENT ON VIEW adoption_weekly IS
    'Distinct addresses each week: that replied, that were verified (doq), and of those, that support each '
    'protocol. Complete: a finished full scan left none of the previous week''s resolvers out, opt-outs aside, '
    'and the week is not suspect.';
COMMENT ON VIEW churn_weekly IS
    'Resolver addresses against the previous scanned week that is not suspect. opted_out is a part of not_rescanned.';
COMMENT ON VIEW features_weekly IS
    'Resolver addresses each week that resolve, resume sessions, take 0-RTT, have a trusted certificate '
    'and give DDR records of their own. NULL: not probed.';

CREATE OR REPLACE VIEW breakdowns AS
SELECT week, measure AS dimension, key, addresses AS resolvers, addresses::float8 / doq AS share
FROM weekly_counts JOIN (
    SELECT week, addresses AS doq FROM weekly_counts WHERE measure = 'support' AND key = 'doq'
) AS totals USING (week)
WHERE measure IN ('port', 'version', 'alpn', 'library', 'country', 'continent', 'asn');

CREATE VIEW adoption_by_library AS
SELECT week, key AS library, resolvers, share FROM breakdowns WHERE dimension = 'library' ORDER BY 1, 3 DESC, 2;
COMMENT ON VIEW adoption_by_library IS
    'Resolver addresses that run each QUIC library, and their share of the week''s doq.';

CREATE VIEW turned_away_weekly AS
SELECT week, endpoints, addresses, other_alpn
FROM scanned_weeks LEFT JOIN (
    SELECT week, max(addresses) FILTER (WHERE key = 'endpoints') AS endpoints,
           max(addresses) FILTER (WHERE key = 'addresses') AS addresses,
           max(addresses) FILTER (WHERE key = 'other_alpn') AS other_alpn
    FROM weekly_counts WHERE measure = 'turned_away' GROUP BY week
) AS counts USING (week)
ORDER BY week;
COMMENT ON VIEW turned_away_weekly IS
    'The endpoints on ports 784, 853 and 8853 that speak QUIC, ended our handshake with a TLS error and were not '
    'verified that week, and their addresses. Some may be resolvers that want a name. other_alpn counts further '
    'endpoints that refused only our ALPNs.';
