-- How long resolvers live.

CREATE FUNCTION lifetimes_until(last_day date) RETURNS TABLE (ip inet, first_week date, weeks integer, gone boolean)
LANGUAGE sql STABLE AS $$
    WITH compared AS (
        SELECT week, previous FROM scanned_weeks WHERE has_resolvers AND NOT suspect AND week <= last_day
    ), each_address AS (
        SELECT ip, min(week) AS first_week, min(week) FILTER (WHERE fate = 'gone') AS gone_in,
               coalesce(min(previous) FILTER (WHERE fate = 'not_rescanned'), (SELECT max(week) FROM compared))
                   AS watched_until
        FROM (SELECT week, previous, fate, unnest(ips) AS ip FROM weekly_fates JOIN compared USING (week)) AS events
        GROUP BY ip
    )
    SELECT ip, first_week, (least(gone_in, watched_until) - first_week) / 7, gone_in <= watched_until IS TRUE
    FROM each_address
$$;
COMMENT ON FUNCTION lifetimes_until IS
    'For each resolver address, the weeks from its first week to the first in which it was gone, or else to the '
    'last up to which every week had looked for it. Suspect weeks, and those after the day, are left out.';

CREATE FUNCTION survival_between(first_day date, last_day date)
RETURNS TABLE (
    weeks integer, at_risk bigint, gone bigint, censored bigint, survival float8, survival_low float8, survival_high float8
)
LANGUAGE sql STABLE AS $$
    WITH ages AS (
        SELECT weeks, count(*) FILTER (WHERE gone) AS gone, count(*) FILTER (WHERE NOT gone) AS censored,
               sum(count(*)) OVER (ORDER BY weeks DESC)::bigint AS at_risk
        FROM lifetimes_until(last_day) WHERE first_week > first_day - 7 GROUP BY weeks
    ), sums AS (
        -- Only the last age can leave nobody alive.
        SELECT *, sum(ln(nullif(at_risk - gone, 0)::float8 / at_risk)) OVER so_far AS log_survival,
               sum(gone::float8 / at_risk / nullif(at_risk - gone, 0)) OVER so_far AS greenwood
        FROM ages WINDOW so_far AS (ORDER BY weeks)
    )
    SELECT weeks, at_risk, gone, censored, survival, survival ^ spread, survival ^ (1 / spread)
    FROM sums, LATERAL (
        SELECT CASE WHEN gone < at_risk THEN exp(log_survival) ELSE 0 END AS survival,
               CASE WHEN gone < at_risk AND log_survival < 0
                    THEN exp(1.959963984540054 * sqrt(greenwood) / -log_survival) END AS spread
    ) AS estimate
    ORDER BY weeks
$$;
COMMENT ON FUNCTION survival_between IS 'resolver_survival, of the addresses first seen in the weeks of these days.';

CREATE VIEW resolver_survival AS
SELECT * FROM survival_between('0001-01-08', 'infinity');
COMMENT ON VIEW resolver_survival IS
    'Kaplan and Meier''s estimate of the share of resolver addresses that are still there so many weeks after they '
    'were first seen, with a 95% interval (Greenwood, log-log). One that is still there, was not rescanned or '
    'opted out is censored.';
