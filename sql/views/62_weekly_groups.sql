-- The addresses of each operator and of each fate in all weeks, from the cache where it is current.

CREATE FUNCTION operator_groups(in_week date) RETURNS TABLE (operator text, ips inet[])
LANGUAGE sql STABLE AS $$
    SELECT operator, array_agg(ip ORDER BY ip) FROM (
        SELECT ip, coalesce(array_agg(DISTINCT operator) FILTER (WHERE operator IS NOT NULL), '{NULL}') AS known
        FROM last_sightings(in_week) GROUP BY ip
    ) AS each_address, unnest(known) AS operator
    GROUP BY operator
$$;
COMMENT ON FUNCTION operator_groups IS
    'An address counts under the operator of each of its endpoints, and under NULL only if it has none.';

CREATE FUNCTION fate_groups(in_week date, previous date) RETURNS TABLE (fate text, ips inet[])
LANGUAGE sql STABLE AS $$
    WITH each_address AS MATERIALIZED (SELECT ip, fate FROM fates(in_week, previous))
    SELECT fate, array_agg(ip ORDER BY ip) FROM each_address WHERE fate <> 'stayed' GROUP BY fate
$$;
COMMENT ON FUNCTION fate_groups IS 'The addresses that appeared, are gone or were not rescanned.';

CREATE FUNCTION group_week(in_week date, previous date) RETURNS TABLE (measure text, key text, ips inet[])
LANGUAGE sql STABLE AS $$
    SELECT 'operator', * FROM operator_groups(in_week)
    UNION ALL SELECT 'fate', * FROM fate_groups(in_week, previous)
$$;
COMMENT ON FUNCTION group_week IS 'Every group of a week. Its rows are cached in saved_groups.';

CREATE VIEW weekly_operators AS
SELECT week, key AS operator, addresses, ips FROM saved_groups
WHERE measure = 'operator' AND week = ANY (ARRAY(SELECT week FROM scanned_weeks WHERE saved))
UNION ALL
SELECT week, operator, cardinality(ips), ips FROM scanned_weeks, operator_groups(week) WHERE NOT saved;
COMMENT ON VIEW weekly_operators IS 'The resolver addresses of each operator in each week, opted-out ones too.';

CREATE VIEW weekly_fates AS
SELECT week, key AS fate, ips FROM saved_groups
WHERE measure = 'fate' AND week = ANY (ARRAY(SELECT week FROM scanned_weeks WHERE saved))
UNION ALL
SELECT week, fate, ips FROM scanned_weeks, fate_groups(week, previous) WHERE NOT saved AND has_resolvers;
COMMENT ON VIEW weekly_fates IS 'The addresses behind churn_weekly, but for those that stayed.';

CREATE VIEW operators_weekly AS
SELECT week, count(*) AS operators, max(addresses) AS largest FROM weekly_operators
WHERE operator IS NOT NULL GROUP BY week;
COMMENT ON VIEW operators_weekly IS
    'For each week with a known operator: how many there are, and the resolver addresses of the largest.';
