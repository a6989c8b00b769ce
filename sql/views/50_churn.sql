-- What became of each resolver from one week to the next.

CREATE FUNCTION missed(in_week date, previous date, address inet, on_port integer) RETURNS boolean
-- Planning anew for each address would take longer than running.
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    answered text[];
    searches bigint[];
BEGIN
    in_week := monday_of(in_week);
    searches := ARRAY(SELECT id FROM scans WHERE week = in_week AND kind <> 'imported_responders');
    -- "initial" reaches whatever can be verified, so it stands in for the unknown probe of an import.
    SELECT coalesce(array_agg(probe), '{initial}') INTO answered FROM responders
    WHERE scan_id = ANY (ARRAY(SELECT id FROM scans WHERE week = monday_of(previous) AND kind = 'scan'))
      AND ip = address AND port = on_port;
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

CREATE FUNCTION opted_out_in(in_week date) RETURNS ipranges
LANGUAGE sql STABLE AS $$
    SELECT coalesce(range_agg(span), '{}') FROM address_pieces, unnest(ranges) AS span
    WHERE set_id IN (
        SELECT set_id FROM coverage_gaps JOIN scans ON id = scan_id WHERE week = monday_of(in_week) AND reason = 'optout'
    )
$$;
COMMENT ON FUNCTION opted_out_in IS 'The addresses whose opt-out held during a scan of the week.';

CREATE FUNCTION fates(in_week date, previous date) RETURNS TABLE (ip inet, fate text, opted_out boolean)
LANGUAGE sql STABLE AS $$
    SELECT ip,
           CASE WHEN present AND was_present THEN 'stayed'
                WHEN present THEN 'appeared'
                -- This only saves time: after a small scan, nearly all addresses lie far from it.
                WHEN NOT ip <@ (
                    SELECT coalesce(range_agg(span), '{}')
                    FROM scans JOIN coverage ON scan_id = id, unnest(bounds_of(set_id)) AS span WHERE week = monday_of(in_week)
                ) AND (
                    SELECT count(*) = 0 FROM verifications
                    WHERE scan_id = ANY (ARRAY(SELECT id FROM scans WHERE week = monday_of(in_week))) AND ip = addresses.ip
                ) THEN 'not_rescanned'
                -- With its port unknown, a resolver may be on any of the DoQ ports.
                WHEN (SELECT bool_and(missed(in_week, previous, ip, port))
                      FROM unnest(coalesce(old_ports, '{784,853,8853}')) AS port) THEN 'gone'
                ELSE 'not_rescanned'
           END,
           NOT present AND ip <@ (SELECT opted_out_in(in_week))
    FROM (
        SELECT ip, bool_or(week = monday_of(in_week)) AS present,
               coalesce(bool_or(week = monday_of(previous)), false) AS was_present,
               array_agg(port) FILTER (WHERE week = monday_of(previous) AND port IS NOT NULL) AS old_ports
        FROM verifications WHERE verified AND week IN (monday_of(in_week), monday_of(previous)) GROUP BY ip
    ) AS addresses
$$;
COMMENT ON FUNCTION fates IS
    'What became of each address of two weeks, each named by any of its days. An address is gone only if all its '
    'endpoints were missed.';

CREATE FUNCTION count_fates(in_week date, previous date) RETURNS TABLE (key text, addresses bigint)
LANGUAGE sql STABLE AS $$
    WITH each_address AS MATERIALIZED (SELECT * FROM fates(in_week, previous))
    SELECT fate, count(*) FROM each_address GROUP BY fate
    UNION ALL
    SELECT 'opted_out', count(*) FROM each_address WHERE fate = 'not_rescanned' AND opted_out
$$;
COMMENT ON FUNCTION count_fates IS 'The counts behind churn_weekly.';
