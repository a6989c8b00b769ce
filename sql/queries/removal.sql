-- name: scan_to_remove(scan_id)^
SELECT id, week, kind, vantage, settings ->> 'source' AS source, settings ->> 'stage' AS stage,
       (SELECT count(DISTINCT ip) FROM responders WHERE scan_id = scans.id) AS responders,
       (SELECT count(DISTINCT ip) FROM verifications WHERE scan_id = scans.id AND verified) AS resolvers
FROM scans WHERE id = :scan_id;

-- name: take_scan_leases(scan_id, weekly_first, weekly_second)$
-- Until the transaction ends, so that nobody resumes the scan meanwhile. `weekly` holds no shard between stages.
SELECT bool_and(pg_try_advisory_xact_lock(scan_id::integer, shard)) AND (
           NOT EXISTS (
               SELECT FROM weekly_scans JOIN weekly_runs USING (week)
               WHERE scan_id = :scan_id AND weekly_runs.stage <> 'finished'
           ) AND NOT EXISTS (SELECT FROM scan_orders WHERE scan_id = :scan_id)
           OR pg_try_advisory_xact_lock(:weekly_first::integer, :weekly_second::integer)
       )
FROM shards WHERE scan_id = :scan_id;

-- name: remove_saved_targets(scan_id)
-- An endpoint that the week's other scans verified too stays in its set, as they saw it.
WITH removed AS (
    DELETE FROM target_set_members
    WHERE verification_id IN (SELECT id FROM verifications WHERE scan_id = :scan_id)
    RETURNING name, verification_id
), successors AS (
    SELECT name, ARRAY(
        SELECT id FROM verifications
        WHERE verified AND week = old.week AND ip = old.ip AND port IS NOT DISTINCT FROM old.port
          AND scan_id <> :scan_id
        ORDER BY imported, seen DESC, time DESC, id DESC
    ) AS ids
    FROM removed JOIN verifications AS old ON old.id = verification_id
), kept AS (
    INSERT INTO target_set_members SELECT name, ids[1], ids[2:] FROM successors WHERE ids <> '{}'
)
SELECT name, count(*) FROM successors WHERE ids = '{}' GROUP BY name ORDER BY name;

-- name: remove_empty_target_sets#
DELETE FROM target_sets WHERE name NOT IN (SELECT name FROM target_set_members);

-- name: remove_scan(scan_id)!
WITH its_responders AS (DELETE FROM responders WHERE scan_id = :scan_id)
DELETE FROM scans WHERE id = :scan_id;

-- name: lock_address_sets#
-- A scan that is being filed may be about to share one.
LOCK TABLE address_sets IN SHARE ROW EXCLUSIVE MODE;

-- name: remove_unused_address_sets#
WITH unused AS (
    SELECT id FROM address_sets EXCEPT SELECT set_id FROM coverage EXCEPT SELECT set_id FROM coverage_gaps
    EXCEPT SELECT scope_id FROM scans
), pieces AS (
    DELETE FROM address_pieces WHERE set_id IN (TABLE unused)
)
DELETE FROM address_sets WHERE id IN (TABLE unused);

-- name: reopen_weekly_run(week, stage)!
-- `weekly` scans the week again. Until it has judged the new result, the old doubt stands for what is left.
WITH emptied AS (
    DELETE FROM weekly_runs WHERE week = :week AND week NOT IN (SELECT week FROM weekly_scans) RETURNING week
)
UPDATE weekly_runs SET stage = 'recheck', finished = NULL, accepted = NULL
WHERE week = :week AND :stage <> 'recheck' AND week NOT IN (SELECT week FROM emptied);

-- name: forget_unscanned_weeks#
DELETE FROM counted_weeks WHERE week NOT IN (SELECT week FROM scans);

-- name: week_resolvers(week)$
SELECT count(DISTINCT ip) FROM verifications WHERE verified AND week = :week;
