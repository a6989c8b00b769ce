-- name: report_weeks
-- Every count that a week has one of.
SELECT adoption_weekly.*, appeared, stayed, gone, not_rescanned, resolves, resumption, zero_rtt, trusted, ddr,
       previous_week, largest
FROM adoption_weekly JOIN churn_weekly USING (week) JOIN features_weekly USING (week)
LEFT JOIN operators_weekly USING (week)
ORDER BY week;

-- name: report_leading_keys
-- The weekly counts of a dimension's most common known values, the most common first.
-- A row with a NULL key says that the week has further values.
WITH known AS (
    SELECT week, key, addresses FROM weekly_counts
    WHERE measure = :dimension AND key IS NOT NULL AND week BETWEEN :first AND :last
), leading_keys AS (
    SELECT key, sum(addresses) AS total FROM known GROUP BY key ORDER BY total DESC, key LIMIT :most
)
SELECT week, leading_keys.key, sum(addresses)::bigint AS resolvers
FROM known LEFT JOIN leading_keys USING (key)
GROUP BY week, leading_keys.key, total
ORDER BY total DESC NULLS LAST, leading_keys.key, week;

-- name: report_breakdown
SELECT key, as_name, resolvers, share
FROM breakdowns LEFT JOIN (
    SELECT 'asn' AS dimension, asn::text AS key, min(as_name) AS as_name
    FROM locations WHERE week = :week GROUP BY asn
) AS names USING (dimension, key)
WHERE dimension = :dimension AND week = :week
ORDER BY key IS NULL, resolvers DESC, key;

-- name: report_operators
-- The report lists no address, not even one that a certificate gives as a name: it may have opted out.
SELECT certificate, trusted, addresses, cardinality(asns) AS asns, cardinality(countries) AS countries,
       ARRAY(
           SELECT name FROM jsonb_array_elements_text(CASE jsonb_typeof(names) WHEN 'array' THEN names END) AS name
           WHERE name !~* '\d+\.\d+\.\d+\.\d+|^[\da-f]*:[\da-f:]+$'
       ) AS names
FROM operators WHERE addresses > 1 AND week = :week
ORDER BY addresses DESC, certificate LIMIT :most;

-- name: report_scans
SELECT id, kind, vantage, started, partial, state, shards, shards_finished, probes, ports, addresses,
       (counters ->> 'sent')::numeric AS sent
FROM scan_overview WHERE week BETWEEN :first AND :last ORDER BY started DESC, id DESC;

-- name: report_probes
SELECT probe, responders, resolvers, found_alone FROM adoption_by_probe WHERE week = :week
ORDER BY resolvers DESC, probe;

-- name: report_turned_away
SELECT week, endpoints, addresses FROM turned_away_weekly WHERE endpoints IS NOT NULL;

-- name: report_full_sweeps
SELECT DISTINCT week FROM finished_scans WHERE kind = 'scan' AND NOT partial;

-- name: report_ipv6
SELECT week FROM weekly_counts WHERE measure = 'family' AND key = 'ipv6' AND week BETWEEN :first AND :last LIMIT 1;

-- name: report_countries_of_as
SELECT count(*) AS located, count(*) FILTER (WHERE country_of_as) AS of_as FROM locations
WHERE country IS NOT NULL AND week BETWEEN :first AND :last;

-- name: report_largest_operators
SELECT operator, resolvers, share FROM adoption_by_operator WHERE week = :week
ORDER BY operator IS NULL, resolvers DESC, operator LIMIT :most;

-- name: report_changes
SELECT *, appeared - gone AS net FROM (
    SELECT operator, count(*) FILTER (WHERE change = 'appeared') AS appeared, count(*) FILTER (WHERE change = 'gone') AS gone,
           count(*) FILTER (WHERE change = 'moved') AS moved, count(*) FILTER (WHERE change = 'changed') AS changed
    FROM changes_between(:since, :week) GROUP BY operator
) AS counts
ORDER BY abs(appeared - gone) DESC, appeared + gone + moved + changed DESC, operator;

-- name: report_survival
SELECT * FROM survival_between(:first, :last);
