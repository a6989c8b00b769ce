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

-- name: upkeep_due()^
-- No row for a role or a server that only reads.
SELECT NOT EXISTS (SELECT FROM counted_weeks) AND EXISTS (SELECT FROM finished_scans) AS uncounted
WHERE has_table_privilege('counted_weeks', 'INSERT') AND current_setting('transaction_read_only') = 'off';

-- name: add_labels(fingerprints, libraries)!
INSERT INTO quic_labels SELECT * FROM unnest(:fingerprints::text[], :libraries::text[]) ON CONFLICT DO NOTHING;

-- name: stored_labels()
SELECT fingerprint, library FROM quic_labels;

-- name: change_labels(fingerprints, libraries)!
WITH changed AS (
    UPDATE quic_labels SET library = new.library
    FROM unnest(:fingerprints::text[], :libraries::text[]) AS new (fingerprint, library)
    WHERE quic_labels.fingerprint = new.fingerprint
)
UPDATE scans SET revision = revision + 1
WHERE id IN (SELECT scan_id FROM verifications WHERE verified AND quic_fingerprint = ANY (:fingerprints::text[]));

-- name: note_import_optouts(scan_id)!
CALL note_import_optouts(:scan_id);
