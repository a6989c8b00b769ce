-- name: tidy_observations#
VACUUM (ANALYZE, SKIP_LOCKED, TRUNCATE false) verifications, responders, locations, scans, shards, address_pieces;

-- name: weeks_to_count()
SELECT week FROM scanned_weeks WHERE NOT saved ORDER BY week;

-- name: forget_counts(week)!
DELETE FROM counted_weeks WHERE week = :week;

-- name: save_week_counts(week)!
-- One statement, so that the stamp and the counts come from the same moment.
WITH counted AS (
    INSERT INTO counted_weeks SELECT week, stamp FROM scanned_weeks WHERE week = :week
)
INSERT INTO saved_counts
SELECT week, measure, key, addresses FROM scanned_weeks, count_week(week, previous) WHERE week = :week;
