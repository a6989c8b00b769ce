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
  AND NOT EXISTS (SELECT FROM weekly_runs WHERE week >= :week AND stage IS NOT NULL);

-- name: enter_weekly_stage(week, stage)!
INSERT INTO weekly_runs (week, stage) VALUES (:week, :stage)
ON CONFLICT (week) DO UPDATE
SET stage = excluded.stage, started = CASE WHEN weekly_runs.stage IS NULL THEN now() ELSE weekly_runs.started END,
    finished = CASE WHEN excluded.stage = 'finished' THEN now() END;

-- name: weekly_scan(week, stage)$
SELECT scan_id FROM weekly_scans WHERE week = :week AND stage = :stage;

-- name: last_full_sweep(week)$
SELECT max(week) FROM weekly_scans JOIN weekly_runs USING (week)
WHERE week < :week AND weekly_scans.stage = 'sweep' AND NOT partial
  AND weekly_runs.stage = 'finished' AND NOT suspect;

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
