-- Whether a week still aims at the resolvers of an earlier one.

CREATE FUNCTION left_out(in_week date, earlier date) RETURNS SETOF inet
LANGUAGE sql STABLE AS $$
    WITH searches AS MATERIALIZED (
        SELECT id, kind, partial, scope_id FROM finished_scans WHERE week = monday_of(in_week)
    ), scopes AS MATERIALIZED (
        -- Earlier versions kept only the coverage. Its holes are taken for exclusions, and not for a smaller scope.
        SELECT ports, CASE WHEN exact THEN ranges_of(set_id) ELSE bounds_of(set_id) END AS addresses
        FROM (
            SELECT coalesce(scope_id, set_id) AS set_id, scope_id IS NOT NULL OR kind <> 'scan' AS exact,
                   array_agg(port) FILTER (WHERE port IS NOT NULL) AS ports
            FROM searches JOIN coverage ON scan_id = id
            WHERE NOT partial AND kind <> 'imported_responders' GROUP BY id, 1, 2
        ) AS sets
    ), outside AS (
        SELECT ip, array_agg(port) AS ports FROM verifications AS old WHERE verified AND week = monday_of(earlier)
        GROUP BY ip
        HAVING NOT bool_or(EXISTS (
            SELECT FROM scopes WHERE addresses @> old.ip AND coalesce(old.port = ANY (scopes.ports), true)
        ))
    )
    SELECT ip FROM outside
    WHERE NOT EXISTS (SELECT FROM verifications WHERE verified AND week = monday_of(in_week) AND ip = outside.ip)
      AND NOT EXISTS (
          SELECT FROM searches, unnest(ports) AS port WHERE partial AND scan_covers(id, ip, port)
      )
      AND NOT ip <@ (SELECT opted_out_in(in_week))
$$;
COMMENT ON FUNCTION left_out IS
    'The resolvers of an earlier week that lie outside the targets and ports of a week''s finished scans. '
    'Those that it verified all the same, and those that had opted out, are not left out.';
