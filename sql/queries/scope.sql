-- name: set_scope(scan_id, set_id)!
UPDATE scans SET scope_id = :set_id WHERE id = :scan_id AND scope_id IS NULL;

-- name: narrowed_week(week)^
-- No row unless the week, or else the last one with a full scan, leaves out resolvers of the last complete week.
SELECT week, last_complete, left_out
FROM (SELECT * FROM judged_weeks WHERE swept AND week = coalesce(:week, week) ORDER BY week DESC LIMIT 1) AS latest,
     LATERAL (SELECT count(*) AS left_out FROM left_out(week, last_complete) WHERE NOT complete) AS counted
WHERE left_out > 0;

-- name: accept_scope(week)!
UPDATE scans SET scope_accepted = now() WHERE id IN (SELECT id FROM finished_scans WHERE week = :week AND NOT partial);

-- name: counted_week_of(scan_id)$
SELECT week FROM scans WHERE id = :scan_id AND NOT EXISTS (SELECT FROM scanned_weeks WHERE NOT saved);
