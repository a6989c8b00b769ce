-- The state of each scan.

CREATE VIEW finished_scans AS
SELECT * FROM scans
WHERE NOT EXISTS (SELECT FROM shards WHERE scan_id = scans.id AND state <> 'finished');
COMMENT ON VIEW finished_scans IS 'The scans of which every shard is finished, and all imports.';

CREATE VIEW scan_overview AS
SELECT id, week, kind, vantage, started, partial, state, shards, shards_finished, probes,
       ports, coalesce(covered_addresses, count_covered(id)) AS addresses, endpoints,
       coalesce(counters, '{}') AS counters, updated
FROM scans, LATERAL (
    SELECT CASE WHEN bool_and(state = 'finished') THEN 'finished'
                WHEN bool_or(state = 'running') THEN 'running'
                WHEN bool_or(state = 'failed') THEN 'failed'
                WHEN bool_or(state = 'interrupted') THEN 'interrupted'
                ELSE 'pending'
           END AS state,
           count(*) FILTER (WHERE state = 'finished') AS shards_finished, max(updated) AS updated
    FROM shards WHERE scan_id = scans.id
) AS progress, LATERAL (
    SELECT array_agg(port ORDER BY port) FILTER (WHERE port IS NOT NULL) AS ports, sum(addresses) AS endpoints
    FROM (
        SELECT port, min(addresses) AS addresses FROM coverage JOIN address_sets ON address_sets.id = set_id
        WHERE scan_id = scans.id GROUP BY port
    ) AS each_port
) AS covered, LATERAL (
    SELECT jsonb_object_agg(key, total) AS counters FROM (
        SELECT key, sum(value::numeric) AS total FROM shards, jsonb_each(shards.counters)
        WHERE scan_id = scans.id AND jsonb_typeof(value) = 'number' GROUP BY key
    ) AS each_counter
) AS counted
ORDER BY id;
COMMENT ON VIEW scan_overview IS
    'Each scan and import with its state, its counters summed over shards, and what it set out to cover: '
    'ports (NULL: all), addresses on any of them, and endpoints on all of them.';

-- The stage is in the scan's own row, so that no crash can leave a scan that its week does not know.
CREATE VIEW weekly_scans AS
SELECT week, settings ->> 'stage' AS stage, id AS scan_id, partial
FROM scans WHERE kind = 'scan' AND settings ->> 'stage' IS NOT NULL;
COMMENT ON VIEW weekly_scans IS 'The scans that `weekly` made: a recheck and a sweep for each week.';

CREATE VIEW held_shards AS
SELECT classid::bigint AS scan_id, objid::bigint AS shard FROM pg_locks
WHERE locktype = 'advisory' AND objsubid = 2 AND granted
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database());
COMMENT ON VIEW held_shards IS 'The shards that a live process is working on.';
