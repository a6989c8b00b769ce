-- name: audits_of_scan(scan_id)
SELECT id, operator, record -> 'audit' AS audit FROM sightings
WHERE week = (SELECT week FROM scans WHERE id = :scan_id) AND scan_id = :scan_id
  AND audited AND record -> 'audit' ? 'responses';

-- name: change_audits(ids, audits)!
UPDATE verifications SET record = jsonb_set(record, '{audit}', audit)
FROM ROWS FROM (unnest(:ids::bigint[]), jsonb_array_elements(:audits)) AS changed (id, audit)
WHERE verifications.id = changed.id AND record -> 'audit' <> audit;

-- name: report_habits(week)
-- For each habit, the week's addresses that have it, and those of which it is known. As in features_weekly.
WITH audited AS (SELECT ip, honest, dnssec, filters FROM sightings WHERE week = :week AND audited)
SELECT habit, category, count(*) FILTER (WHERE has) AS resolvers, count(has) AS known
FROM (
    SELECT habit, category, bool_or(has) AS has
    FROM audited, LATERAL (
        VALUES ('lying', NULL, NOT honest), ('dnssec', NULL, dnssec), ('filtering', NULL, filters <> '{}')
        UNION ALL
        SELECT 'filtering', category, category = ANY (filters)
        FROM (SELECT DISTINCT unnest(filters) FROM audited) AS categories (category)
    ) AS habits (habit, category, has)
    GROUP BY ip, habit, category
) AS each_address
GROUP BY habit, category HAVING count(has) > 0
ORDER BY array_position('{lying,dnssec,filtering}', habit), category NULLS FIRST;

-- name: report_egress(week)
-- The /24s from which the resolvers' queries leave. A liar's word does not count, and an opted-out one has no name.
WITH leaving AS (
    SELECT DISTINCT ON (ip) ip, operator, network(set_masklen(egress, 24)) AS network
    FROM sightings WHERE week = :week AND egress IS NOT NULL AND honest IS NOT FALSE
    ORDER BY ip, seen DESC, time DESC, id DESC
)
SELECT CASE WHEN NOT iprange(host(network)::inet, host(broadcast(network))::inet, '[]')
                     && (SELECT addresses FROM opted_out) THEN network::text END AS network,
       count(*) AS resolvers, count(DISTINCT operator) AS operators,
       count(*) FILTER (WHERE NOT ip << network) AS from_outside
FROM leaving GROUP BY leaving.network
ORDER BY resolvers DESC, leaving.network;

-- name: report_void_controls(week)
SELECT DISTINCT unnest(as_words(record #> '{audit,void}')) AS key
FROM sightings WHERE week = :week AND audited ORDER BY key;
