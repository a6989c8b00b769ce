-- Who appeared, went, moved or changed between two weeks.

CREATE FUNCTION differences(was text[], now text[]) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$
    SELECT string_agg(words, '; ' ORDER BY place, words) FROM (
        SELECT DISTINCT place, name || ': ' || was[old][place + 1] || ' -> ' || now[new][place + 1] AS words
        FROM (
            SELECT old, new, same_port, bool_or(same_port) OVER () AS kept_a_port
            FROM generate_subscripts(was, 1) AS old, generate_subscripts(now, 1) AS new,
                 coalesce(was[old][1] = now[new][1], false) AS same_port
        ) AS pairs,
        unnest('{version,alpn,do53_udp,do53_tcp,dot,doh,doh3,trusted,honest,dnssec,filters}'::text[])
            WITH ORDINALITY AS each (name, place)
        WHERE same_port = kept_a_port AND was[old][place + 1] <> now[new][place + 1]
    ) AS each_once
$$;
COMMENT ON FUNCTION differences IS
    'How an address changed, in words. Each week has a row for each endpoint: its port, and then the values named '
    'here. They are compared port by port, or across ports if none was kept. An unknown value is no change.';

-- It groups where a join would be plainer. Postgres cannot guess how many rows our functions give, and the joins
-- that it picks for them take minutes.
CREATE FUNCTION changes_between(since date, until date)
RETURNS TABLE (ip inet, change text, operator text, detail text)
LANGUAGE sql STABLE AS $$
    WITH facts AS (
        SELECT ip, NULL AS fate, is_new, port, operator, spki_sha256, certificate, trusted_name, ARRAY[
            port::text, quic_version, alpn, do53_udp::text, do53_tcp::text, dot::text, doh::text, doh3::text,
            trusted::text, honest::text, dnssec::text,
            CASE WHEN filters = '{}' THEN 'none' ELSE array_to_string(filters, ' ') END
        ] AS looks
        FROM (VALUES (false, monday_of(since)), (true, monday_of(until))) AS weeks (is_new, monday),
             last_sightings(monday)
        UNION ALL
        SELECT ip, fate, NULL, NULL, NULL, NULL, NULL, NULL, NULL FROM fates(until, since)
        WHERE NOT ip <@ (SELECT addresses FROM opted_out)
    ), known AS MATERIALIZED (
        SELECT *, max(fate) OVER (PARTITION BY ip) AS its_fate FROM facts
    ), matches AS (
        SELECT strength, min(ip) FILTER (WHERE NOT is_new) AS old_ip, min(ip) FILTER (WHERE is_new) AS new_ip
        FROM known, LATERAL (VALUES (3, spki_sha256), (2, certificate), (1, trusted_name)) AS each (strength, identity)
        WHERE identity IS NOT NULL GROUP BY strength, identity
        HAVING count(DISTINCT ip) = 2 AND bool_or(its_fate = 'gone') AND bool_or(its_fate = 'appeared')
           -- A certificate only stands in for the key of a record that has none.
           AND (strength <> 2 OR bool_or(spki_sha256 IS NULL))
    ), best_matches AS (
        SELECT DISTINCT old_ip, new_ip FROM (
            SELECT *, greatest(max(strength) OVER (PARTITION BY old_ip), max(strength) OVER (PARTITION BY new_ip)) AS best
            FROM matches
        ) AS ranked
        WHERE strength = best
    ), moves AS (
        SELECT old_ip, new_ip FROM (
            SELECT *, count(*) OVER (PARTITION BY old_ip) * count(*) OVER (PARTITION BY new_ip) AS ways FROM best_matches
        ) AS counted
        WHERE ways = 1
    ), each_address AS (
        SELECT ip, max(fate) AS fate,
               (array_agg(operator ORDER BY is_new DESC NULLS LAST, operator IS NULL, port <> 853, port))[1]
                   AS operator,
               array_agg(looks ORDER BY port) FILTER (WHERE NOT is_new) AS was,
               array_agg(looks ORDER BY port) FILTER (WHERE is_new) AS now,
               (SELECT coalesce(jsonb_object_agg(host(new_ip), host(old_ip)), '{}') FROM moves) ->> host(ip) AS moved_from
        FROM known GROUP BY ip
    )
    SELECT ip, CASE WHEN moved_from IS NOT NULL THEN 'moved' WHEN fate = 'stayed' THEN 'changed' ELSE fate END,
           operator_unless(operator, (SELECT addresses FROM opted_out)), detail
    FROM each_address, coalesce('from ' || moved_from, CASE WHEN was <> now THEN differences(was, now) END) AS detail
    WHERE (fate IN ('appeared', 'gone') OR fate = 'stayed' AND detail IS NOT NULL)
      AND ip NOT IN (SELECT old_ip FROM moves)
    ORDER BY ip
$$;
COMMENT ON FUNCTION changes_between IS
    'The addresses that appeared, are gone, moved or changed between the weeks of two days, less the opted-out ones. '
    'A move is one row, of the new address.';

CREATE VIEW latest_changes AS
SELECT each.* FROM latest_week JOIN scanned_weeks USING (week), changes_between(previous, week) AS each;
COMMENT ON VIEW latest_changes IS 'changes_between the latest week and the one that its churn is counted against.';
