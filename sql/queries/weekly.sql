-- name: start_lease_session(name, expiry)!
-- A session of the same name is our own, left over from before the network failed.
SELECT set_config('application_name', :name, false), set_config('idle_session_timeout', :expiry, false),
       (SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity
        WHERE application_name = :name AND pid <> pg_backend_pid());

-- name: try_lease(first, second)$
SELECT pg_try_advisory_lock(:first::integer, :second::integer);

-- name: weekly_run(week)^
SELECT * FROM weekly_runs WHERE week = :week;

-- name: weekly_overrun(week)$
-- After longer than this, its results would say little about the week that they are filed under.
SELECT week FROM weekly_runs
WHERE week = :week::date - 7 AND stage <> 'finished' AND started > now() - interval '7 days'
  AND NOT EXISTS (SELECT FROM weekly_runs WHERE week >= :week);

-- name: enter_weekly_stage(week, stage)!
INSERT INTO weekly_runs (week, stage) VALUES (:week, :stage)
ON CONFLICT (week) DO UPDATE
SET stage = excluded.stage, finished = CASE WHEN excluded.stage = 'finished' THEN now() END;

-- name: suspect_week(week, suspicion)!
UPDATE weekly_runs SET suspicion = :suspicion WHERE week = :week;

-- name: accept_week(week)$
UPDATE weekly_runs SET accepted = now(), stage = 'publish', finished = NULL
WHERE week = coalesce(:week, (SELECT max(week) FROM weekly_runs WHERE suspect)) AND suspect
RETURNING week;

-- name: weekly_scan(week, stage)$
SELECT scan_id FROM weekly_scans WHERE week = :week AND stage = :stage;

-- name: last_full_sweep(week)$
SELECT max(week) FROM weekly_scans JOIN weekly_runs USING (week)
WHERE week < :week AND weekly_scans.stage = 'sweep' AND NOT partial
  AND weekly_runs.stage = 'finished' AND NOT suspect;

-- name: compare_resolvers(week)^
-- Against the last trusted week, and only where both looked: a smaller scan or an opt-out is no fall.
WITH trusted AS (
    SELECT max(week) AS week FROM adoption_weekly
    WHERE week < :week AND week IN (SELECT week FROM finished_scans WHERE kind = 'scan')
      AND (complete OR week IN (SELECT week FROM weekly_runs WHERE stage = 'finished' AND NOT suspect))
), searches AS MATERIALIZED (
    SELECT id, week FROM finished_scans WHERE kind = 'scan' AND week IN (:week, (TABLE trusted))
)
SELECT (TABLE trusted) AS week, count(DISTINCT ip) FILTER (WHERE week < :week) AS before,
       count(DISTINCT ip) FILTER (WHERE week = :week) AS now
FROM verifications AS found
WHERE verified AND NOT imported AND week IN (:week, (TABLE trusted))
  AND (SELECT true FROM searches WHERE week <> found.week AND scan_covers(id, ip, port) LIMIT 1);

-- name: weekly_troubles(week)^
SELECT coalesce(sum((counters ->> 'dropped')::bigint), 0)::bigint AS dropped,
       coalesce(sum((counters ->> 'sent')::bigint), 0)::bigint AS sent,
       coalesce(sum((counters ->> 'unroutable')::bigint), 0)::bigint AS unroutable,
       coalesce(sum((counters ->> 'unwatched')::bigint), 0)::bigint AS unwatched
FROM shards JOIN weekly_scans USING (scan_id) WHERE week = :week;

-- name: deaf_shard(week, expected)^
-- One that heard nobody, though its scan found the expected number of addresses for each shard, or more.
SELECT scan_id, shard FROM shards JOIN weekly_scans USING (scan_id)
WHERE week = :week AND state = 'finished' AND counters ->> 'responders' = '0'
  AND (SELECT count(DISTINCT ip) FROM responders WHERE responders.scan_id = shards.scan_id)
      >= :expected * (SELECT scans.shards FROM scans WHERE id = shards.scan_id)
ORDER BY scan_id, shard LIMIT 1;

-- name: week_counts(week)^
SELECT * FROM adoption_weekly WHERE week = :week;

-- name: unfinished_shards(scan_id)
SELECT shard FROM shards WHERE scan_id = :scan_id AND state <> 'finished' ORDER BY shard;

-- name: shards_in_hand(scan_id)$
SELECT count(*) FROM held_shards WHERE scan_id = :scan_id;

-- name: give_orders(scan_id, job, excluded)!
INSERT INTO scan_orders AS old (scan_id, job, excluded) VALUES (:scan_id, :job, :excluded)
ON CONFLICT (scan_id) DO UPDATE SET job = excluded.job, excluded = excluded.excluded, revision = old.revision + 1;

-- name: standing_orders(scan_id)$
-- None for a scan that `weekly` has given up for a later one.
SELECT job FROM scan_orders
WHERE scan_id = :scan_id AND NOT EXISTS (SELECT FROM weekly_scans WHERE scan_id > :scan_id);

-- name: exclusions_since(scan_id, revision)^
SELECT revision, excluded IS NULL AS paused, CASE WHEN revision <> :revision THEN excluded END AS excluded
FROM scan_orders WHERE scan_id = :scan_id;

-- name: forget_orders(scan_id)!
DELETE FROM scan_orders WHERE scan_id = :scan_id;

-- name: report_worker(vantage, host, task)!
INSERT INTO workers (vantage, host, task) VALUES (:vantage, :host, :task)
ON CONFLICT (vantage, host) DO UPDATE SET task = excluded.task, seen = now();

-- name: retire_worker(vantage, host)!
DELETE FROM workers WHERE vantage = :vantage AND host = :host;
