-- The progress of campaigns, and where their targets are.

CREATE VIEW campaign_overview AS
SELECT id, created, target_set, method, vantage, cancelled,
       (SELECT count(*) FROM campaign_targets WHERE campaign_id = id) AS addresses,
       (settings ->> 'rounds')::integer AS rounds, (settings ->> 'every')::float8 AS every_seconds,
       last_round, coalesce(samples, 0) AS samples, coalesce(failed, 0) AS failed, last_sample,
       (SELECT min(due) FROM campaign_rounds
        WHERE campaign_id = campaigns.id AND vantage = places.vantage AND finished IS NULL AND cancelled IS NULL
       ) AS next_due,
       jsonb_array_length(settings -> 'pages') AS pages
FROM campaigns CROSS JOIN unnest(vantages) AS places (vantage)
LEFT JOIN (
    SELECT campaign_id AS id, vantage COLLATE "default", max(round) AS last_round, count(*) AS samples,
           count(failure) AS failed, max(time) AS last_sample
    FROM (
        SELECT campaign_id, vantage, round, failure, time FROM samples
        UNION ALL
        SELECT campaign_id, vantage, round, failure, time FROM page_loads
    ) AS timed
    GROUP BY campaign_id, timed.vantage
) AS taken USING (id, vantage);
COMMENT ON VIEW campaign_overview IS
    'How far each campaign has come at each vantage point. next_due is set while a worker has a round to run. '
    'pages is NULL for single queries; where it is set, the samples are page loads.';

CREATE VIEW measured_places AS
SELECT DISTINCT ON (campaign_id, ip) campaign_id, ip, country, continent COLLATE "C", asn
FROM campaign_targets JOIN campaigns ON id = campaign_id JOIN locations USING (ip)
ORDER BY campaign_id, ip, continent IS NULL, abs(week - week_of(created)), week;
COMMENT ON VIEW measured_places IS 'Where each target was, in the enriched week that is nearest to its campaign.';
